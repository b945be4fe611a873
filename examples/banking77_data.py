"""Short texts with a category each, such as BANKING77's, and their embeddings."""

import bz2
import csv

import torch

TEXTS_AT_ONCE = 128


def read(path):
    """The columns `text` and `category` of a CSV file, which may be compressed by bz2."""
    with (bz2.open if str(path).endswith(".bz2") else open)(path, "rt", newline="") as file:
        rows = list(csv.DictReader(file))
    return [row["text"] for row in rows], [row["category"] for row in rows]


@torch.no_grad()
def embed(texts, model):
    """The mean of each text's token vectors, under a Hugging Face model's name or folder."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, encoder = AutoTokenizer.from_pretrained(model), AutoModel.from_pretrained(model)
    embeddings = torch.empty(len(texts), encoder.config.hidden_size)
    # Texts of like length need little padding.
    for batch in torch.tensor([len(text) for text in texts]).argsort().split(TEXTS_AT_ONCE):
        tokens = tokenizer(
            [texts[i] for i in batch], padding=True, truncation=True, return_tensors="pt"
        )
        mask = tokens["attention_mask"][..., None]
        embeddings[batch] = (encoder(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1)
    return embeddings
