//! `imsplane-lab load`, against our nodes and other people's programs. A busy machine may make the
//! generator late, so no test depends on its exit status alone.

#[path = "../../tests/support/needs.rs"]
mod needs;
#[path = "support/place.rs"]
mod place;

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::process::Stdio;
use std::time::Duration;
use std::{fs, thread};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use nix::sys::signal::Signal;
use place::{Place, Running, answered};
use serde_json::{Value, json};

impl Place {
    /// Passes one connection from port 4000 on to `port`. Returns what went each way.
    fn tap(&self, port: u16) -> thread::JoinHandle<[Vec<u8>; 2]> {
        let (listener, ip) = (TcpListener::bind((&*self.ip, 4000)).unwrap(), self.ip.clone());
        let pump = |mut from: &TcpStream, mut to: &TcpStream| {
            let (mut all, mut buffer) = (Vec::new(), [0; 4096]);
            while let Ok(count @ 1..) = from.read(&mut buffer) {
                all.extend_from_slice(&buffer[..count]);
                let _ = to.write_all(&buffer[..count]);
            }
            let _ = to.shutdown(Shutdown::Both);
            all
        };
        thread::spawn(move || {
            let (near, far) =
                (listener.accept().unwrap().0, TcpStream::connect((ip, port)).unwrap());
            thread::scope(|scope| {
                let back = scope.spawn(|| pump(&far, &near));
                [pump(&near, &far), back.join().unwrap()]
            })
        })
    }

    /// Has Wireshark's `text2pcap` wrap each piece in a packet.
    fn capture<'a>(&self, file: &str, options: &str, pieces: impl IntoIterator<Item = &'a [u8]>) {
        let dump = |piece: &[u8]| {
            format!("0 {}\n", String::from_iter(piece.iter().map(|it| format!("{it:02x} "))))
        };
        fs::write(self.path("dump.txt"), String::from_iter(pieces.into_iter().map(dump))).unwrap();
        self.run("text2pcap", &format!("{options} dump.txt {file}"));
    }

    /// How often tshark finds each value of a field in a stream, in which it finds nothing amiss.
    fn decode(&self, stream: &[u8], port: u16, field: &str) -> Value {
        self.capture("stream.pcapng", &format!("-T 40000,{port}"), stream.chunks(1400));
        assert_eq!(
            self.run("tshark", "-r stream.pcapng -Y _ws.malformed||_ws.expert.severity>=warning"),
            ""
        );
        let (values, mut counts) =
            (self.run("tshark", &format!("-r stream.pcapng -T fields -e {field}")), json!({}));
        for value in values.split([',', '\n']).filter(|it| !it.is_empty()) {
            counts[value] = json!(counts[value].as_u64().unwrap_or(0) + 1);
        }
        counts
    }
}

#[test]
fn each_diameter_request_is_served_by_a_real_hss_and_errors_are_counted_by_their_code() {
    let place = Place::new();
    let _hss = place.node(
        "[hss]\nstore_timeout = '30s'\n[diameter]\nhost = 'hss.ims.test'\nrealm = 'ims.test'\n\
         listen = ['tcp://IP:3868']\nclients = [{ host = 'load*.ims.test', from = '127.0.0.0/8' }]",
    );
    let load = |words: &str| {
        place.load(&format!("diameter tcp://IP:3868 --rate 200 --duration 500ms {words}"))
    };
    assert_eq!(load("--mix lir --users 50")["requests"][0]["error_codes"], json!({"5003": 100}));
    assert_eq!(answered(&load("--mix lir --users 50 --accept 5003")), json!({"LIR": 100}));
    assert_eq!(answered(&load("--mix sar --users 5")), json!({"SAR": 100}));
    assert_eq!(
        answered(&load("--mix cx,s6a,sh,pur --users 5 --connections 3")),
        json!({"UAR": 20, "MAR": 10, "SAR": 10, "LIR": 20, "AIR": 10, "ULR": 10, "UDR": 10, "PUR": 10})
    );
    let stranger = place.lab("load diameter tcp://IP:3868 --host other.ims.test").output().unwrap();
    assert!(String::from_utf8_lossy(&stranger.stderr).contains("Result-Code 3010"), "{stranger:?}");
}

#[test]
fn phones_register_with_aka_and_call_each_other_through_a_whole_core() {
    let place = Place::new();
    let core = include_str!("../../docs/examples/core.toml").replace("127.0.0.1", "IP");
    let _core = place.node(&core.replace("store =", "store_timeout = '30s'\nstore ="));
    for transport in ["udp", "tcp"] {
        let results = place.load(&format!(
            "sip {transport}://IP:5060 --register-first --users 50 --mix call=2,message,register \
             --rate 40 --duration 1s --hold 200ms"
        ));
        assert_eq!(
            answered(&results),
            json!({"INVITE": 20, "BYE": 20, "MESSAGE": 10, "REGISTER": 10})
        );
    }
    let wrong_key = place
        .load(&format!("sip udp://IP:5060 --mix register --users 50 --duration 2ms --k {:032}", 1));
    assert!(wrong_key["first_wrong_answer"].as_str().unwrap().contains("--k"), "{wrong_key}");
}

#[test]
fn a_target_that_is_paused_for_a_second_shows_in_the_percentiles() {
    let place = Place::new();
    let target = place.far_end("diameter tcp://IP:3868");
    let words = "load diameter tcp://IP:3868 --rate 500 --duration 1m --timeout 30s --json load.json --hdr load.hlog";
    let mut load = Running::after(&mut place.lab(words), "1/60s");
    for signal in [Signal::SIGSTOP, Signal::SIGCONT] {
        target.signal(signal);
        thread::sleep(Duration::from_secs(1));
    }
    load.signal(Signal::SIGTERM);
    load.0.wait().unwrap();

    // Half of that second's requests waited for over half a second. In a closed loop one would have.
    let (results, log) = (place.results(), fs::read(place.path("load.hlog")).unwrap());
    assert!(answered(&results)["UAR"].as_u64() > Some(300));
    assert!(results["requests"][0]["latency_us"]["p99"].as_f64() > Some(500_000.0), "{results}");
    let longest = IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(it) if it.tag().unwrap().as_str() == "UAR" => Some(it.max()),
        _ => None,
    });
    assert!(longest.fold(0.0, f64::max) > 900.0);
}

#[test]
fn it_says_when_it_could_not_keep_up_and_ends_all_the_same() {
    let place = Place::new();
    let _target = place.far_end("sip tcp://IP:5060");
    let words =
        "load sip tcp://IP:5060 --rate 100M --duration 50ms --timeout 100ms --json load.json";
    let output = place.lab(words).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("THE GENERATOR WAS THE LIMIT"));
    let generator = &place.results()["generator"];
    let all = generator["due"].as_u64().unwrap() + generator["not_sent"].as_u64().unwrap();
    assert_eq!((output.status.code(), all), (Some(1), 5_000_000));
}

#[test]
fn errors_wrong_answers_losses_duplicates_and_strays_are_counted_apart() {
    let place = Place::new();
    let socket = UdpSocket::bind((&*place.ip, 5060)).unwrap();
    thread::spawn(move || {
        let mut buffer = [0; 4096];
        while let Ok((count, from)) = socket.recv_from(&mut buffer) {
            let (_, rest) = str::from_utf8(&buffer[..count]).unwrap().split_once("\r\n").unwrap();
            let ok = format!("SIP/2.0 200 OK\r\n{rest}");
            let responses = match rest.split_once("@load").unwrap().0.as_bytes().last().unwrap() {
                b'0' => vec![],
                b'1' | b'2' => vec![ok.replace("200 OK", "486 Busy Here")],
                b'3' => {
                    vec![ok.replace("Max-Forwards: 70", "Via: SIP/2.0/UDP left;branch=z9hG4bK1")]
                }
                b'4' => vec![ok.clone(), ok],
                b'5' => vec![ok.replace("Call-ID: ", "Call-ID: x"), ok],
                _ => vec![ok],
            };
            responses.iter().for_each(|it| _ = socket.send_to(it.as_bytes(), from));
        }
    });
    let results =
        place.load("sip udp://IP:5060 --mix message --rate 100 --duration 100ms --timeout 5s");
    let row = &results["requests"][0];
    assert_eq!(["sent", "ok", "errors", "wrong", "lost"].map(|it| &row[it]), [10, 6, 2, 1, 1]);
    assert_eq!(row["error_codes"], json!({"486": 2}));
    // Only a machine that stalls has others repeated, whose second answers are then no fault.
    if results["retransmissions"] == 3 {
        assert_eq!([&results["duplicates"], &results["strays"]], [1, 1]);
    }
    assert!(results["retransmissions"].as_u64() >= Some(2));
}

#[test]
fn tshark_decodes_what_both_ends_send() {
    if !needs::programs(&["tshark", "text2pcap"]) {
        return;
    }
    let place = Place::new();
    let (_hss, tap) = (place.far_end("diameter tcp://IP:3868"), place.tap(3868));
    answered(&place.load("diameter tcp://IP:4000 --mix cx,s6a,sh,pur --rate 100 --duration 100ms"));
    let [requests, answers] =
        tap.join().unwrap().map(|it| place.decode(&it, 3868, "diameter.cmd.code"));
    let mut all = json!({"257": 1, "300": 2, "301": 1, "302": 2, "303": 1, "306": 1, "316": 1, "318": 1, "321": 1, "282": 1});
    assert_eq!(requests, all);
    // The load need not wait for the DPA.
    all["282"] = answers["282"].clone();
    assert!(
        all.as_object().unwrap().iter().all(|(code, count)| answers[code] == *count),
        "{answers}"
    );

    let (_callee, tap) = (place.far_end("sip tcp://IP:5060"), place.tap(5060));
    answered(
        &place.load("sip tcp://IP:4000 --mix call,register,message --rate 100 --duration 30ms"),
    );
    let [requests, responses] = tap.join().unwrap();
    let methods = json!({"INVITE": 1, "ACK": 1, "BYE": 1, "REGISTER": 2, "MESSAGE": 1});
    assert_eq!(place.decode(&requests, 5060, "sip.Method"), methods);
    assert_eq!(
        place.decode(&responses, 5060, "sip.Status-Code"),
        json!({"180": 1, "200": 4, "401": 1})
    );
}

#[test]
fn it_calls_sipp_and_sipp_calls_it() {
    if !needs::programs(&["sipp"]) {
        return;
    }
    let place = Place::new();
    let mut uas = Running(
        place
            .command("sipp", "-sn uas -i IP -p 5062 -mi IP -ci IP -nostdin")
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    // Until SIPp listens, the retransmissions wait for it.
    let results = place.load("sip udp://IP:5062 --rate 50 --duration 200ms --hold 1s");
    assert_eq!(answered(&results), json!({"INVITE": 10, "BYE": 10}), "{:?}", uas.0.try_wait());
    let _callee = place.far_end("sip tcp://IP:5060");
    place.run("sipp", "-sn uac -t t1 -i IP -p 5064 -mi IP -mp 7000 -ci IP -r 100 -m 10 -timeout 60 -nostdin IP:5060");
}

#[test]
fn real_requests_are_replayed_from_tcp_sctp_and_udp_captures() {
    let Some(corpus) = needs::corpus().filter(|_| needs::programs(&["text2pcap", "unshare", "ip"]))
    else {
        return;
    };
    let place = Place::new();
    let read = |folder: &str| {
        let mut paths = Vec::from_iter(
            fs::read_dir(corpus.join("volte").join(folder)).unwrap().map(|it| it.unwrap().path()),
        );
        paths.sort();
        Vec::from_iter(paths.iter().map(|it| fs::read(it).unwrap()))
    };
    let (diameter, sip) = (read("diameter"), read("sip"));
    place.capture("tcp.pcap", "-F pcap -T 40000,3869", diameter.concat().chunks(333));
    place.capture(
        "sctp.pcapng",
        "-6 2001:db8::1,2001:db8::2 -S 3868,3868,46",
        diameter.iter().map(|it| &it[..]),
    );
    place.capture("udp.pcapng", "-u 5060,5060", sip.iter().map(|it| &it[..]));
    // The messages name other hosts, so they stay in a namespace that leads nowhere.
    let replay = |protocol: &str, file: &str| {
        let lab = env!("CARGO_BIN_EXE_imsplane-lab");
        let script = format!(
            "ip link set lo up; {lab} load {protocol} tcp://127.0.0.1:4000 --answer tcp://127.0.0.1:4000 \
             --replay {file} --rate 100 --duration 700ms --timeout 30s --accept 401 --json load.json"
        );
        let output =
            place.command("unshare", "--map-root-user --net sh -c").arg(script).output().unwrap();
        assert!(output.stdout.ends_with(b".\n"), "{output:?}");
        answered(&place.results())
    };
    for file in ["tcp.pcap", "sctp.pcapng"] {
        assert_eq!(
            replay("diameter", file),
            json!({"LIR": 10, "265": 30, "UAR": 10, "MAR": 10, "SAR": 10})
        );
    }
    let answered = replay("sip", "udp.pcapng");
    assert!(
        ["INVITE", "BYE", "REGISTER"].iter().all(|it| answered[it].as_u64() > Some(0)),
        "{answered}"
    );
}

/// Both ends, each with its own `[dataplane]`, in namespaces joined by a veth pair.
fn load_on_port(keys: [&str; 2], protocol: &str, transport: &str) -> Value {
    let (place, lab) = (Place::new(), env!("CARGO_BIN_EXE_imsplane-lab"));
    for (file, keys) in ["far.toml", "near.toml"].into_iter().zip(keys) {
        // As Windows saves it.
        let text = format!("\u{feff}[dataplane]\r\n{keys}");
        fs::write(place.path(file), Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)))
            .unwrap();
    }
    let (target, there) = (
        format!("{transport}://192.0.2.1:5060"),
        if keys[0].contains("dpdk") { "" } else { "nsenter -n -t $far" },
    );
    let script = format!(
        "unshare --net sleep 120 & far=$!
        until [ $(readlink /proc/$far/ns/net) != $(readlink /proc/self/ns/net) ]; do sleep 0.1; done
        ip link add near type veth peer name far netns $far
        ip address add 192.0.2.2/24 dev near; ip link set near up
        nsenter -n -t $far sh -c 'ip address add 192.0.2.1/24 dev far; ip link set far up'
        {there} {lab} load answer {protocol} {target} --dataplane far.toml --duration 2m 2>far.log & end=$!
        until grep -q answering far.log || ! kill -0 $end; do sleep 0.1; done
        {lab} load {protocol} {target} --dataplane near.toml --from 192.0.2.2 --rate 60 --duration 1s \\
            --timeout 30s --json load.json
        kill $far $end; cat far.log"
    );
    let output = place.command("unshare", "--net sh -c").arg(script).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("exchanges completed"), "{output:?}");
    answered(&place.results())
}

#[test]
fn calls_are_made_and_answered_on_af_xdp() {
    if needs::root() && needs::programs(&["unshare", "nsenter", "ip"]) {
        let keys = ["io = 'af-xdp'\ninterface = 'far'", "io = 'af-xdp'\ninterface = 'near'"];
        assert_eq!(load_on_port(keys, "sip", "udp"), json!({"INVITE": 60, "BYE": 60}));
    }
}

#[cfg(feature = "dpdk")]
#[test]
fn both_protocols_run_on_dpdk() {
    if needs::root() && needs::programs(&["unshare", "nsenter", "ip"]) {
        let keys = [("server", 1), ("client", 2)].map(|(role, host)| {
            format!(
                "io = 'dpdk'\ncores = [0]\ndevice = 'net_memif0,role={role},socket=load'\n\
                 address = '192.0.2.{host}/24'\neal = ['--no-huge', '-m', '512', '--no-pci']"
            )
        });
        let keys = keys.each_ref().map(String::as_str);
        assert_eq!(load_on_port(keys, "sip", "udp"), json!({"INVITE": 60, "BYE": 60}));
        assert_eq!(load_on_port(keys, "diameter", "tcp")["UAR"], 20);
    }
}

#[test]
fn it_is_measured_beside_sipp() {
    let has_two_cores = needs::that(imsplane_hw::cores::available().len() >= 2, "two cores");
    if has_two_cores && needs::programs(&["sipp"]) {
        let printed =
            Place::new().run(env!("CARGO_BIN_EXE_imsplane-lab"), "generators --duration 20ms");
        assert!(printed.contains("load offers") && printed.contains("UARs a second"), "{printed}");
    }
}

#[test]
fn a_wrong_argument_or_a_target_that_is_not_there_is_named() {
    let place = Place::new();
    fs::write(place.path("text.pcap"), "This is no capture, although it is long enough.").unwrap();
    for (words, why) in [
        ("diameter tcp://IP:3868", "cannot use tcp://"),
        ("diameter udp://IP:3868", "needs a tcp:// target"),
        ("diameter hss.example:3868", "no transport"),
        ("diameter tcp://IP:3868 --mix cx,gx", "\"gx\" is not one of cx, s6a"),
        ("diameter tcp://IP:3868 --replay text.pcap", "cannot read text.pcap as pcap or pcapng"),
        ("sip udp://IP:5060 --rate fast", "such as 500, 20k"),
        ("sip udp://IP:5060 --rate 0", "no request is due"),
        ("sip udp://IP:5060 --duration 10", "with its unit"),
        ("sip udp://IP:5060 --stages 1k", "RATE:TIME"),
        ("sip udp://IP:5060 --json no/such.json", "cannot write no/such.json"),
    ] {
        let output = place.lab(&format!("load {words}")).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(why), "{words}: {said}");
    }
}
