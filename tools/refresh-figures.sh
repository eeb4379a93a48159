#!/bin/sh
# Measures, and rewrites the tables of docs/performance.md.
#
#   tools/refresh-figures.sh [bench|latency|round-trip|crowds|parsers|instructions|soak|scale|overload|ims|ifc|restoration|transfer|generators|plan|plans|flows] [OPTION...]
#
# Without a command it runs all but the soak, and the options go to the first two.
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

# With as many idle connections as the limit of open files allows, which the table shows.
crowds() {
    idle=$(($(ulimit -H -n) - 1000))
    if [ $idle -gt 50000 ] || (ulimit -n 51000) 2> /dev/null; then idle=50000; fi
    lab bench cx-peers cx-pool message-idle message-pool --idle-connections $idle "$@"
}

parsers() {
    : "${IMSPLANE_CORPUS:?it must name the corpus}"
    cargo run --release --locked --manifest-path benches/parsers/Cargo.toml
}

shipped=tools/src/plan/shipped.json

# Without the lines that say where the costs are from.
worked_plan() {
    lab plan docs/examples/traffic.toml --bench "$1" --subscribers "$2" > "$scratch/plan" && tail -n +3 "$scratch/plan"
}

plans() (
    page=docs/planning.md
    refresh "One million subscribers" worked_plan "$1" 1000000
    refresh "Ten million subscribers" worked_plan "$1" 10000000
    refresh "A hundred million subscribers" worked_plan "$1" 100000000
)

# The lab embeds the shipped costs, so they change last, which spares a build.
planner() {
    refresh "The cost of a procedure" lab bench --costs --rounds 9 --json "$scratch/costs.json"
    plans "$scratch/costs.json"
    (refresh "The planner's predictions" lab plan validate) && status=0 || status=1
    cp "$scratch/costs.json" $shipped
    return $status
}

scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT

case ${1-} in
plan) planner ;;
plans) plans $shipped ;;
flows) lab plan flows > "$scratch/flows" && cp "$scratch/flows" tools/src/plan/flows.txt ;;
bench) refresh Figures lab "$@" ;;
latency) shift && refresh "Latency and failover" lab bench --search --failover "$@" ;;
round-trip) shift && refresh "The round trip" lab bench --latency "$@" ;;
crowds) shift && refresh Crowds crowds "$@" ;;
parsers) refresh "SIP parsers" parsers ;;
instructions) refresh Instructions lab instructions --record tools/benches/instructions.json ;;
soak) refresh Soak lab "$@" ;;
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
    refresh "The round trip" lab bench --latency
    refresh Crowds crowds
    refresh "SIP parsers" parsers
    refresh Instructions lab instructions --record tools/benches/instructions.json
    refresh Overload lab overload
    refresh "The IMS roles" lab ims
    refresh "Filter criteria" cargo bench --bench ifc
    refresh Restoration lab drill restoration-storm
    refresh Transfer lab drill transfer-storm
    refresh "The load generator" lab generators
    planner
    ;;
esac
