"""Results as JSON."""

import json
from typing import Any, TextIO

from .._io.json_text import to_json

FORMAT_VERSION = 1


def print_json(result: dict[str, Any], file: TextIO) -> None:
    """Print strict JSON, in which NaN and infinity are null."""
    text = json.dumps({"format_version": FORMAT_VERSION} | result, default=to_json)
    print(json.dumps(json.loads(text, parse_constant=lambda _: None), indent=1), file=file)
