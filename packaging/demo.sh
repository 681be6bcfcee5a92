#!/usr/bin/env bash
# A server and two devices in a scratch folder: one hoards the other's work, edits it offline, and catches up.
# Usage: demo.sh BIN_DIR
set -euo pipefail

PATH=$(realpath "$1"):$PATH
scratch=$(mktemp -d -t ubidata-demo.XXXXXX)
daemons=()
cd "$scratch"

clean_up() {
    local status=$?
    ((status == 0)) || tail -n 5 ./*.log >&2 || true
    { kill -KILL "${daemons[@]}"; wait; } 2>/dev/null || true
    for device in desktop laptop; do fusermount3 -uqz "$scratch/$device" 2>/dev/null || true; done
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

step() { printf '\n%s\n' "$*"; }
now_ms() { date +%s%3N; }
size() { echo "$(($1 >> 20)) MiB"; }
on() { timeout 30 m-mem --state "$1.state" "${@:2}"; }
quietly() { "$@" >>commands.log 2>&1; }
figure() { on "$1" status --json | grep -oP "\"$2\": *\K[0-9]+"; }
is_hoarded() { on laptop ls laptop/thesis --json | tr -d ' \n' | grep -qP "\"name\":\"$1\"[^}]*\"hoarded\""; }

wait_for() {
    local deadline=$((SECONDS + 20))
    until "$@" &>/dev/null; do
        ((SECONDS < deadline)) || { echo "demo: gave up waiting for: $*" >&2 && exit 1; }
        sleep 0.05
    done
}

add_device() {
    quietly on "$1" join "$(f-mem invite ada --data server)" --name "$1"
    m-mem --state "$1.state" mount "$1" --foreground --budget "$2" &>"$1.log" &
    daemons+=($!)
    wait_for on "$1" status
    wait_for mountpoint "$1"
}

step "1. A server, a desktop, and a laptop with room for 12 MiB."
f-mem serve --data server --listen 127.0.0.1:0 &>server.log &
daemons+=($!)
wait_for grep 'serving on' server.log
add_device desktop 1GiB
add_device laptop 12MiB

step "2. The desktop holds 40 photos of 1 MiB, and works on a thesis with 8 MiB of data."
mkdir desktop/{photos,thesis}
for photo in {1..40}; do head -c 1M /dev/urandom >"desktop/photos/$photo.jpg"; done
head -c 8M /dev/urandom >desktop/thesis/data.bin
for draft in {1..8}; do
    cat desktop/thesis/data.bin >/dev/null
    echo "Draft $draft" >>desktop/thesis/notes.txt
done
start=$(now_ms)
quietly on desktop sync
echo "   On the server after $(($(now_ms) - start)) ms."

step "3. The laptop hoards the thesis, unasked."
wait_for is_hoarded data.bin
wait_for is_hoarded notes.txt
echo "   There after $(($(now_ms) - start)) ms. It shows 48 MiB of files, and holds $(size "$(figure laptop hoard_bytes)")."

step "4. The laptop goes offline, adds a note, and inserts 100 bytes into the middle of the data."
quietly on laptop offline
echo "Written on the train" >>laptop/thesis/notes.txt
{ head -c 4M laptop/thesis/data.bin; head -c 100 /dev/urandom; tail -c 4M laptop/thesis/data.bin; } >edited
cp edited laptop/thesis/data.bin
echo "   Changes waiting: $(figure laptop pending)."

step "5. The laptop reconnects, and the desktop catches up."
loopback_bytes() { cat /sys/class/net/lo/statistics/tx_bytes; }
start=$(now_ms) before=$(loopback_bytes)
quietly on laptop online
quietly on laptop sync
quietly on desktop sync
cmp edited desktop/thesis/data.bin
echo "   Same content on both after $(($(now_ms) - start)) ms."
echo "   The 8 MiB file went up and down in $(($(loopback_bytes) - before)) bytes (all loopback traffic, with headers)."
echo "   The desktop's notes end with: $(tail -n 1 desktop/thesis/notes.txt)"

quietly on laptop unmount
quietly on desktop unmount
step "Done in $SECONDS s."
