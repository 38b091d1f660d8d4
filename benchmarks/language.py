"""LoRA on distilgpt2, on one subject and then another: `python benchmarks/language.py`.

The network keeps its whole vocabulary. It learns 400 of TREC's questions, and then 400 of
Banking77's requests, cut to 16 tokens. Losses are for each token of 200 other texts of each kind.
AdamW is tuned for each subject, as for LoRA in `deep.py`. Times are CPU seconds on one thread.
"""

import copy
import json
import warnings

import deep_tasks as tasks
import peft
import torch
import transformers
from deep import alone, show, timed, warm_up
from torch.utils.data import DataLoader

NAME, SUBJECTS, ROWS, TEST_ROWS = "distilbert/distilgpt2", ("trec", "banking"), 400, 200


def network():
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.manual_seed(0)
    lora = peft.LoraConfig(
        task_type="CAUSAL_LM", r=8, lora_alpha=16, target_modules=["c_attn"], fan_in_fan_out=True
    )
    return peft.get_peft_model(transformers.AutoModelForCausalLM.from_pretrained(NAME), lora)


def loader(subject, rows, shuffle=False):
    tokenizer = transformers.AutoTokenizer.from_pretrained(NAME)
    tokenizer.pad_token = tokenizer.eos_token
    texts = tasks.texts_of(subject).text.sample(frac=1, random_state=0).iloc[rows]
    tokens = [tokenizer(text.strip(), truncation=True, max_length=16) for text in texts]
    collator = transformers.DataCollatorForLanguageModeling(tokenizer, mlm=False)
    return DataLoader(tokens, tasks.LORA["batch"], shuffle, collate_fn=collator)


@torch.no_grad()
def loss_of(module, batches):
    module.eval()
    each = [(float(module(**one).loss), int((one["labels"][:, 1:] >= 0).sum())) for one in batches]
    return sum(loss * count for loss, count in each) / sum(count for _, count in each)


def losses(module):
    rows = slice(ROWS, ROWS + TEST_ROWS)
    return {subject: loss_of(module, loader(subject, rows)) for subject in SUBJECTS}


def adamw(module, subject, rate):
    """Leaves the module at its best epoch, and returns its held-out loss."""
    cut, epochs = ROWS - ROWS // 10, tasks.LORA["epochs"]
    batches, held = loader(subject, slice(cut), True), loader(subject, slice(cut, ROWS))
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    optimiser = torch.optim.AdamW(weights, rate, weight_decay=tasks.LORA["decays"][0])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, epochs * len(batches))
    best = torch.inf
    for _ in range(epochs):
        module.train()
        for batch in batches:
            optimiser.zero_grad()
            module(**batch).loss.backward()
            optimiser.step()
            schedule.step()
        if (loss := loss_of(module, held)) < best:
            best, kept = loss, [weight.detach().clone() for weight in weights]
    for weight, value in zip(weights, kept):
        weight.data.copy_(value)
    return best


def tuned_rates():
    if not (file := tasks.CACHE / "language.json").exists():
        module, rates = network(), []
        for subject in SUBJECTS:
            tried = {rate: copy.deepcopy(module) for rate in tasks.LORA["rates"]}
            rates.append(min(tried, key=lambda rate: adamw(tried[rate], subject, rate)))
            module = tried[rates[-1]]
        file.write_text(json.dumps(rates))
    return json.loads(file.read_text())


def peer_stage(stage, rate):
    module, file = network(), tasks.CACHE / "language-AdamW.pt"
    if stage:
        peft.set_peft_model_state_dict(module, torch.load(file))
    _, seconds = timed(adamw, module, SUBJECTS[stage], rate)
    torch.save(peft.get_peft_model_state_dict(module), file)
    return losses(module) | {"seconds": seconds}


def own_stage(stage):
    import torchem

    warm_up()
    module, file = network(), tasks.CACHE / "language.pt"
    batches = loader(SUBJECTS[stage], slice(ROWS), True)
    if stage:
        _, seconds = timed(torchem.load(file, network=module).update, batches)
    else:
        model = torchem.StateSpaceModel(module, likelihood="categorical", pretrained=True)
        _, seconds = timed(model.fit, batches, progress=False)
        model.save(file, frozen=False)
    return losses(module) | {"seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    show("untuned", **losses(network()))
    for stage, rate in enumerate(tuned_rates()):
        for method, call in ("AdamW", (peer_stage, stage, rate)), ("torchem", (own_stage, stage)):
            figures, peak = alone(*call)
            show(f"{method}, after {SUBJECTS[stage]}", **figures, MB=peak)
