#!/usr/bin/env bash
# Mounts a folder with the programs just built, and says what to try next.
# Usage: run.sh BIN_DIR MOUNT_DIR
set -euo pipefail

bin=$(realpath "$1")
folder=$2

if "$bin/m-mem" status &>/dev/null; then
    echo "UbiData is already mounted. To run a new build, unmount it and run this again."
else
    "$bin/m-mem" mount "$folder"
fi

printf -v bin %q "$bin"
printf -v folder %q "$folder"
cat <<TEXT

Try next:
  export PATH=$bin:\$PATH
  cp -r docs $folder/
  m-mem status
  m-mem ls $folder/docs

To see two devices at work: make demo
To unmount: $bin/m-mem unmount
TEXT
