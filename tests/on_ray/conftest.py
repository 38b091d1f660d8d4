import socket

import pytest


@pytest.fixture(scope="session", autouse=True)
def only_loopback():
    """Ray's start-up may probe outside and cloud-metadata addresses, so it gets no way out."""
    with open("/proc/net/route") as routes:
        if len(routes.readlines()) > 1 or socket.if_nameindex()[0][1] != "lo":
            pytest.exit("Run these tests with make test-ray, which cuts off the network.", 1)
