"""Runs the Python blocks of a page, in one namespace. Blocks fenced as `py` are fragments."""

import re


def run_page(path):
    """Returns how many blocks there were."""
    text, namespace = path.read_text("utf-8"), {"__name__": "__main__"}
    blocks = list(re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE))
    for block in blocks:
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(path), "exec"), namespace)
    return len(blocks)
