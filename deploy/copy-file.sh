#!/bin/sh
# Keeps a copy of a file that a service's user can read: copy-file.sh NAME FROM_DIR TO_DIR
# It also copies any PEM files beside it. The originals hold secrets, so they should be readable by
# their owner alone.
set -eu
umask 077
mkdir -p "$3"

keep_copy() {
    if ! cmp -s "$1" "$2"; then
        cp "$1" "$2.new"
        chown --reference="$(dirname "$2")" "$2.new"
        mv "$2.new" "$2"
    fi
}

while :; do
    for pem in "$2"/*.pem; do
        [ ! -e "$pem" ] || keep_copy "$pem" "$3/$(basename "$pem")"
    done
    # The example opens a site to every card, so it never replaces a file that is away.
    if [ -e "$2/$1.toml" ]; then
        keep_copy "$2/$1.toml" "$3/$1.toml"
    elif [ ! -e "$3/$1.toml" ]; then
        keep_copy "$2/$1.example.toml" "$3/$1.toml"
    fi
    sleep 2
done
