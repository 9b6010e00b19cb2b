"""Does the tutorial's lessons in a new folder, prints what they print, and takes each one's picture from its report.

python docs/tools/lessons.py
"""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.M | re.S)
PICTURE = re.compile(r"!\[(.*?)\]\((.*?)\)")


def do(lesson: str, folder: Path) -> None:
    for kind, text in BLOCK.findall(lesson):
        if kind == "toml" and (named := re.match(r"# (\S+\.toml)", text)):
            (folder / named[1]).write_text(text, encoding="utf-8")
        if kind == "sh":
            subprocess.run(["bash", "-ec", text], cwd=folder, check=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(device_scale_factor=1.3)
        for file in sorted((Path(__file__).parent.parent / "tutorial").glob("*.md")):
            lesson = file.read_text(encoding="utf-8")
            do(lesson, Path(folder))
            page.goto(Path(folder, "report.html").as_uri())
            for title, picture in PICTURE.findall(lesson):  # its text is a part of the figure's caption
                page.locator("figure", has_text=title).first.screenshot(path=file.with_name(picture))


if __name__ == "__main__":
    main()
