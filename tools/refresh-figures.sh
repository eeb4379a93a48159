#!/bin/sh
# Measures, and rewrites the tables of docs/performance.md.
#
#   tools/refresh-figures.sh [bench|latency|scale|overload|ims|ifc|restoration|transfer|generators] [OPTION...]
#
# Without a command it runs them all, and the options go to the first two.
set -eu
cd "$(dirname "$0")/.."
page=docs/performance.md

lab() {
    cargo run --release --features dpdk --bin imsplane-lab -- "$@"
}

# Replaces the first `text` block under a heading by what a command prints.
refresh() {
    heading=$1
    shift
    table=$("$@") || failed=yes
    echo "$table"
    if [ -n "${failed-}" ] || echo "$table" | grep -q 'skipped: \|^? '; then
        echo "\"$heading\" in $page is unchanged: it takes a whole run, as root, on a quiet machine" >&2
        exit 1
    fi
    text=$(TABLE=$table awk -v heading="## $heading" '
        $0 == heading { is_next = 1 }
        /^```$/ { in_table = 0 }
        !in_table { print }
        /^```text$/ && is_next { print ENVIRON["TABLE"]; in_table = 1; is_next = 0 }' $page)
    printf '%s\n' "$text" > $page
}

case ${1-} in
bench) refresh Figures lab "$@" ;;
latency) shift && refresh "Latency and failover" lab bench --search --failover "$@" ;;
scale) refresh "Many cores" lab "$@" ;;
overload) refresh Overload lab "$@" ;;
ims) refresh "The IMS roles" lab "$@" ;;
generators) refresh "The load generator" lab "$@" ;;
ifc) refresh "Filter criteria" cargo bench --bench ifc ;;
restoration) shift && refresh Restoration lab drill restoration-storm "$@" ;;
transfer) shift && refresh Transfer lab drill transfer-storm "$@" ;;
*)
    refresh Figures lab bench "$@"
    refresh "Many cores" lab scale "$@"
    refresh "Latency and failover" lab bench --search --failover
    refresh Overload lab overload
    refresh "The IMS roles" lab ims
    refresh "Filter criteria" cargo bench --bench ifc
    refresh Restoration lab drill restoration-storm
    refresh Transfer lab drill transfer-storm
    refresh "The load generator" lab generators
    ;;
esac
