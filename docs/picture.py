"""Redraws the README's picture from the report of the `lake` example: python docs/picture.py"""

import base64
import io
import re
import tempfile
from pathlib import Path

from PIL import Image

import fe_harvest as fh

with tempfile.TemporaryDirectory() as folder:
    fh.steady("lake", out=folder)
    encoded = re.findall(r'base64,([^"]+)', (Path(folder) / "report.html").read_text())
effort, stock = (Image.open(io.BytesIO(base64.b64decode(png))) for png in encoded[:2])
picture = Image.new("RGB", (2 * stock.width, stock.height))
picture.paste(stock, (0, 0))
picture.paste(effort, (stock.width, 0))
picture.save(Path(__file__).with_name("lake.png"), optimize=True)
