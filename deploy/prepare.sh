#!/bin/sh
# Shares out a job's [local] data, issues its certificates, and gives each party a folder of its own:
#
#   SITE/certs                   the authority and every key: for nobody else
#   SITE/parties/NAME/identity   for --identity
#   SITE/parties/NAME/data       an agent's rows, or job.toml for the coordinator and the gateways
#
# A second run keeps the keys and writes the data again.
set -eu
if [ $# -lt 2 ]; then
    echo "usage: prepare.sh JOB SITE [--host NAME_OR_IP]..." >&2
    exit 2
fi
job=$1 site=$2
shift 2
umask 077
split=$(mktemp -d)
trap 'rm -rf "$split"' EXIT

tagma split "$job" --out "$split"
tagma certs "$split/job.toml" --out "$site/certs" "$@"

for identity in "$site"/certs/*/; do
    name=$(basename "$identity")
    [ "$name" != authority ] || continue
    party=$site/parties/$name
    rm -rf "$party/identity" "$party/data"
    mkdir -p "$party/identity" "$party/data"
    cp "$identity"* "$party/identity"
    # The pattern alone would give the agent "north" the file of "north.east" too.
    for file in "$split/$name".*; do
        if [ -f "$file" ] && [ "${file%.*}" = "$split/$name" ] && [ "$file" != "$split/job.toml" ]; then
            cp "$file" "$party/data"
        fi
    done
    [ -n "$(ls "$party/data")" ] || cp "$split/job.toml" "$party/data"
done
cp -R "$split/server" "$site/parties/server/data"
