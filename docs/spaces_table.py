"""Rewrite the table in spaces.md from the declarations: ``python -m docs.spaces_table``."""

import re
from pathlib import Path

from lpytorch.spaces.catalog import SPACES

PAGE = Path(__file__).with_name("spaces.md")


def current_page() -> str:
    lines = ["| Name | Base | Channels and nominal ranges | Integers |", "|---|---|---|---|"]
    for space in SPACES:
        channels = ", ".join(
            f"{c.name} {round(c.low, 3):g}..{round(c.high, 3):g}{'°' * c.is_angle}" for c in space.channels
        )
        base = space.base.name if space.base else ""
        lines.append(f"| `{space.name}` | {base} | {channels} | {'yes' if space.integer_coded else ''} |")
    return re.sub(
        r"\| Name \| Base .*?\n\n", "\n".join(lines) + "\n\n", PAGE.read_text("utf-8"), count=1, flags=re.DOTALL
    )


if __name__ == "__main__":
    PAGE.write_text(current_page(), "utf-8")
