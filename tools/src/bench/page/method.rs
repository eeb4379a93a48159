//! The part of the report that lets a reader judge its figures.

use maud::{Markup, html};

use crate::bench::results::Results;
use crate::bench::search::RESOLUTION;

pub fn section(results: &Results) -> Markup {
    let (machine, is_ours) = (&results.machine, results.cores.is_some());
    html! {
        section #method {
            h2 { "Machine and method" }
            dl {
                dt { @if is_ours { "Machine" } @else { "The generator's machine" } }
                dd { (machine.processor) ", " (machine.cores) " cores, " (machine.kernel) }
                dt { "Made by" }
                dd { "imsplane-lab " (machine.imsplane) }
                dt { "Set-up" }
                dd {
                    @if let Some(cores) = results.cores {
                        "Each subject, with all its threads and processes, had core " (cores.node) ". The "
                        "generator and the far end had core " (cores.load) ". Every port was virtual, so "
                        "no figure includes a NIC. Ratios carry over to another machine better than rates do."
                    } @else {
                        "The node was not started by the bench, which knows nothing of its machine. "
                        "Latency includes the network, and whatever answers behind the node."
                    }
                    " Every answer was checked."
                }
                @if let Some(search) = &results.search {
                    dt { "Capacity" }
                    dd {
                        "A search after RFC 2544 §26.1 and RFC 7502, in an open loop: each request is sent "
                        "when it is due, whatever has become of the others. Short trials double the rate. "
                        "Trials of " (search.seconds) " s then halve the gap between a rate that held and one "
                        "that missed, to " (RESOLUTION * 100.0) "%. A miss with a good median gets a second try. "
                        "A miss is put down to the generator if that was behind with its own work for over "
                        "1% of the trial."
                        @if search.seconds < 60.0 { " RFC 2544 asks for trials of at least 60 s." }
                    }
                }
                @if let Some(latency) = &results.latency {
                    dt { "Round trip" }
                    dd {
                        "The subjects take turns for " (latency.rounds) " rounds, with " (latency.seconds)
                        " s a measurement and one instance behind each. Every time and every ratio is the "
                        "median of the rounds' own. At half load, latency runs from when a request was due. "
                        "The generator and the bare relay never sleep."
                    }
                }
                @if results.failover.is_some() {
                    dt { "Failover" }
                    dd {
                        @if is_ours {
                            "Two instances share the load evenly. One gets SIGKILL, which closes its sockets, or "
                            "SIGSTOP, which leaves only silence. Every subject tries the other instance after "
                            "500 ms with no answer. Kamailio uses its dispatcher, which takes an instance out at "
                            "its first timeout. freeDiameter uses rt_randomize and rt_busypeers, and takes a "
                            "silent instance out only by its watchdog, which is at its shortest, 6 s. "
                        } @else {
                            "Times run from the start of the command that caused the fault. "
                        }
                        "Each case is played once. A slow request is put down to the fault until 250 ms have "
                        "passed without one, and a lost one always is."
                    }
                }
                @if let Some(throughput) = &results.throughput {
                    dt { "Throughput" }
                    dd {
                        "A closed loop keeps a fixed number of exchanges in flight for " (throughput.seconds)
                        " s. The subjects take turns, and the figure is the median of " (throughput.rounds)
                        ". The spread runs from the slowest round to the fastest."
                    }
                }
                @if is_ours {
                    dt { "Subjects" }
                    dd {
                        "imsplane is an HSS proxy in front of two instances, or a stateful, record-routing SIP "
                        "proxy. freeDiameter is a plain relay with no dictionary. Kamailio is a stateful, "
                        "record-routing proxy with one worker. The bare relay copies bytes and parses nothing, "
                        "so it shows the most that the port allows."
                    }
                }
            }
        }
    }
}
