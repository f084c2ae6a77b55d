"""Writes the fuzzer's first corpus: the fixtures and examples, with their compression and checksums undone."""

import struct
import zipfile
import zlib
from pathlib import Path

ROOT = Path(__file__).parent.parent
TEXTS = [
    "index_base;1\nvoxel;beamlet;value\n1;1;0,5\n2;1;1e-3\n",
    "structure,goal,priority\nTarget,D95% >= 70 Gy,1\nTarget,V30Gy <= 50%,2\n",
    "Title\nTarget,Body\n0,0\n1,1\n,2\n",
    '{"index_base": 1, "Target": {"mask": [1, 0, 0, 1]}, "Organ": [2, 3.0]}',
    '{"shape": [2, 2], "rows": [0, 1], "columns": [0, 1], "values": [1, 2]}',
    '{"objectives": [{"function": "max_dvh", "structure": "Target", "dose": 10, "volume": 20}]}',
]


def inflated(content: bytes) -> bytes:
    """A MAT-file of version 7 as version 6 would have it."""
    if content[124:128] != b"\0\1IM":
        return content
    plain, at = content[:128], 128
    while at < len(content):
        kind, length = struct.unpack_from("<II", content, at)
        plain += zlib.decompress(content[at + 8 : at + 8 + length]) if kind == 15 else content[at : at + 8 + length]
        at += 8 + length
    return plain


def listed(path: Path) -> bytes:
    with zipfile.ZipFile(path) as archive:
        return b"".join(
            b"\0member %s\n%s" % (name.encode(), inflated(archive.read(name))) for name in archive.namelist()
        )


files = [path for path in (ROOT / "tests/fixtures").iterdir() if path.is_file()] + [*ROOT.glob("examples/**/*.json")]
seeds = [path.read_bytes() for path in files] + [text.encode() for text in TEXTS]
seeds += [listed(path) if zipfile.is_zipfile(path) else inflated(path.read_bytes()) for path in files]
(corpus := ROOT / "fuzz/corpus/readers").mkdir(parents=True, exist_ok=True)
for index, seed in enumerate(dict.fromkeys(seeds)):
    (corpus / f"seed-{index}").write_bytes(seed)
