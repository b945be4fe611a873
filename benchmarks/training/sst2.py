"""A pretrained transformer fine-tuned on SST-2, by `Trainer` and by `ImportanceTrainer`."""

import bz2
import csv
import math
import multiprocessing
import os
import random
import tempfile
from dataclasses import dataclass
from multiprocessing.connection import Connection

import torch
import transformers as T

import public_data
from torch_isample.transformers import ImportanceTrainer

MODEL = os.environ.get("MINILM", "sentence-transformers/all-MiniLM-L6-v2")
# Cut down, so that three seeds take twenty minutes on two cores.
LAYERS, PHRASES, TOKENS, THREADS = 2, 24_000, 24, 2


@dataclass
class FineTuning:
    tokenizer: T.PreTrainedTokenizerBase
    training: list[dict]
    test: list[dict]
    budgets = (0.5, 1)
    first_rate = 6e-4


def sst2() -> FineTuning:
    os.environ["TOKENIZERS_PARALLELISM"] = "false"
    tokenizer, splits = T.AutoTokenizer.from_pretrained(MODEL), []
    for split, tokens in [("train", TOKENS), ("test", None)]:
        with bz2.open(public_data.path(f"sst2_{split}.tsv.bz2"), "rt", newline="") as file:
            rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
        rows = random.Random(0).sample(rows, min(len(rows), PHRASES))
        texts = tokenizer([row["sentence"] for row in rows], truncation=True, max_length=tokens)
        pairs = zip(texts["input_ids"], rows, strict=True)
        splits.append([{"input_ids": ids, "label": int(row["label"])} for ids, row in pairs])
    return FineTuning(
        tokenizer, splits[0], sorted(splits[1], key=lambda row: len(row["input_ids"]))
    )


class TakeTurns(T.TrainerCallback):
    """Trains only as far as it has been asked to."""

    def __init__(self, pipe: Connection) -> None:
        self._pipe, self._until = pipe, 0.0

    def on_step_begin(self, args, state, control, **_) -> None:
        while state.global_step >= self._until * state.max_steps:
            self._pipe.send(None)
            self._until = self._pipe.recv()


def fine_tune(pipe: Connection, task: FineTuning, thin: bool, epochs, lr, seed, threads) -> None:
    torch.set_num_threads(threads)
    T.logging.set_verbosity_error()
    T.logging.disable_progress_bar()
    T.set_seed(seed)
    model = T.AutoModelForSequenceClassification.from_pretrained(MODEL, num_hidden_layers=LAYERS)
    model.base_model.embeddings.requires_grad_(False)
    with tempfile.TemporaryDirectory() as folder:
        arguments = T.TrainingArguments(
            folder,
            per_device_train_batch_size=32,
            per_device_eval_batch_size=64,
            num_train_epochs=epochs,
            learning_rate=lr,
            warmup_steps=round(0.05 * epochs * len(task.training) / 32),
            max_grad_norm=0,
            seed=seed,
            use_cpu=True,
            report_to=[],
            save_strategy="no",
            disable_tqdm=True,
        )
        parts = model, arguments, T.DataCollatorWithPadding(task.tokenizer), task.training
        trainer = ImportanceTrainer(*parts, thin=True) if thin else T.Trainer(*parts)
        trainer.remove_callback(T.PrinterCallback)
        trainer.add_callback(TakeTurns(pipe))
        trainer.train()
        while pipe.send(None) or pipe.recv() is not None:
            pass
        predicted = trainer.predict(task.test)
    pipe.send(float((predicted.predictions.argmax(1) != predicted.label_ids).mean()))


class TrainerRun:
    """As `Run`. Each has a process of its own, since Accelerate's state is global."""

    def __init__(self, task: FineTuning, method: str, epochs: float, lr: float, seed: int) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        threads = int(os.environ.get("OMP_NUM_THREADS", THREADS))
        settings = theirs, task, method == "thinning", epochs, lr, seed, threads
        multiprocessing.get_context("fork").Process(
            None, fine_tune, args=settings, daemon=True
        ).start()
        theirs.close()
        self._pipe.recv()

    def advance(self, until: float = math.inf) -> "TrainerRun":
        self._pipe.send(until)
        self._pipe.recv()
        return self

    def score(self) -> float:
        self._pipe.send(None)
        return self._pipe.recv()
