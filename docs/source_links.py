"""A hook for MkDocs. The site holds docs/ alone, so a link to the rest of the checkout becomes its text."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]*\)", r"\1", markdown)
