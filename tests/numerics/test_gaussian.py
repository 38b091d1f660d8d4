import pytest
import torch

from torchem.numerics.gaussian import add_symmetric_product_


@pytest.mark.parametrize(("rows", "size"), [(5, 7), (27, 3), (811, 101), (150, 483)])
def test_a_symmetric_product_is_the_plain_one_at_every_shape(rows, size):
    left, start = torch.randn(rows, size).double(), torch.eye(size).double()
    right = left * torch.rand(rows, 1)
    expected = start - 0.5 * left.T @ right
    add_symmetric_product_(start, left, right, -0.5)
    torch.testing.assert_close(start, expected, rtol=0, atol=1e-10)
