#!/usr/bin/env bash
# Fuzzes parsers with coverage guidance, each for so many seconds. It needs a C++ compiler.
#
#   run.sh SECONDS [diameter|sip|streams|ip|map]...
#
# What it learns, and any input that breaks a parser, is kept in target/fuzz/NAME.
set -euo pipefail
cd "$(dirname "$0")/../.."
seconds=${1:?give the seconds for each target}
shift
(($#)) || set -- diameter sip streams ip map

coverage=(level=4 inline-8bit-counters pc-table trace-compares)
flags="-Cpasses=sancov-module ${coverage[*]/#/-Cllvm-args=-sanitizer-coverage-} -Cdebug-assertions"
# With a target named, build scripts are not instrumented.
host=$(rustc --print host-tuple)
RUSTFLAGS=$flags CARGO_PROFILE_RELEASE_LTO=off cargo build --locked --release --target "$host" \
    --target-dir target/fuzz --package imsplane-fuzz --features libfuzzer --example fuzz

for name; do
    folder=target/fuzz/$name
    mkdir -p "$folder/corpus"
    # A script for `ip` makes a frame of each six bytes.
    real=() longest=8192
    [ "$name" != ip ] || longest=600
    case ${IMSPLANE_CORPUS:+$name} in
        sip | streams) real=("$IMSPLANE_CORPUS"/{rfc4475,volte/sip}) ;;
        diameter) real=("$IMSPLANE_CORPUS"/volte/diameter) ;;
    esac
    FUZZ_TARGET=$name FUZZ_SEEDS=$folder/corpus "target/fuzz/$host/release/examples/fuzz" \
        -max_total_time="$seconds" -max_len=$longest -timeout=10 -print_final_stats=1 \
        -artifact_prefix="$folder/" "$folder/corpus" "${real[@]}"
done
