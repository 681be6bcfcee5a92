"""Makes up laptop.trace.gz: twelve weeks in a mount, with projects that come and go, searches and a weekly backup."""

import gzip
import random
from pathlib import Path

MONDAY = 1767571200
DAY = 86400
# Folder, editor, extension, number of files, typical size in bytes.
PROJECTS = [
    ("code/server", "vim", "c", 60, 12_000),
    ("code/site", "code", "js", 50, 6_000),
    ("thesis", "emacs", "tex", 25, 40_000),
    ("notes", "vim", "md", 70, 3_000),
    ("papers", "evince", "pdf", 45, 900_000),
    ("photos", "gimp", "jpg", 50, 3_000_000),
]

rng = random.Random(1)
folders = [
    {f"{folder}/part{n % 4}/file{n}.{extension}": int(size * rng.lognormvariate(0, 0.8)) for n in range(count)}
    for folder, _, extension, count, size in PROJECTS
]
lines = ["ubidata-trace 1"]


def record(time, action, size, pid, program, path):
    lines.append(f'{time}\t{action}\t{size}\t{pid}\t"{program}"\t"{path}"')


main = 0
for day in range(84):
    time = MONDAY + day * DAY + 9 * 3600
    if day % 7 == 5:
        for files in folders:
            for path in sorted(files):
                record(time, "read", files[path], 100, "restic", path)
    if day % 7 >= 5:
        continue
    if rng.random() < 0.15:
        main = rng.randrange(3)
    for pid, project in enumerate([main, rng.randrange(6), main], 1000 + 10 * day):
        files, editor = folders[project], PROJECTS[project][1]
        paths = list(files)
        for _ in range(rng.randint(6, 16)):
            time += rng.randint(30, 600)
            # Interest centres on a few files, and drifts over the weeks.
            path = paths[(day // 6 + int(rng.paretovariate(0.6))) % len(paths)]
            record(time, "read", files[path], pid, editor, path)
            if project < 4 and rng.random() < 0.5:
                record(time, "write", 4096, pid, editor, path + "~")
                record(time + 20, "write", files[path], pid, editor, path)
            if rng.random() < 0.3:
                record(time + 25, "write", 30_000, 200, "firefox", f".cache/mozilla/{rng.randrange(400)}")
        if rng.random() < 0.15:
            for path in sorted(files):
                record(time + 28, "read", files[path], pid + 5, "grep", path)

Path(__file__).with_suffix(".trace.gz").write_bytes(gzip.compress("\n".join(lines + [""]).encode(), mtime=0))
