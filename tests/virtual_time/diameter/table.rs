//! The subscriber table, and the files that it is read from.

use std::fs;

use imsplane::internal::Config;

use super::message::*;
use super::world::*;

const POOLS: &[(&str, &str)] = &[("hss.ims.test", ""), ("a.ims.test", ""), ("b.ims.test", "")];
const CLEAN: &str = "imsi,msisdn,identity,pool
00101*,,,a.ims.test
001010000000100..001010000000199,+1556*,,b.ims.test
001010000000150,,,a.ims.test
001010000000151,+15550151,sip:bob@ims.test,
,,*@corp.test,a.ims.test
,,boss*@corp.test,b.ims.test
";

fn servers_with(contents: impl AsRef<[u8]>, workers: usize) -> [usize; 12] {
    let (_file, key) = table_file(contents);
    let mut world = World::start(&pools(&key, POOLS, ""), workers);
    let by_imsi = [99, 100, 150, 199, 200].map(unaddressed);
    let by_public = [
        "tel:+15560000",
        "sip:15550151@x",
        "sip:Bob@IMS.test",
        "sip:bob@other.test",
        "sip:al@corp.test",
        "sip:boss1@corp.test",
    ];
    let requests = [&by_imsi[..], &by_public.map(lir), &[Msg::uar(100)]].concat();
    std::array::from_fn(|at| world.server_of(&requests[at]))
}

const EXPECTED: [usize; 12] = [1, 2, 1, 2, 1, 2, 2, 2, 0, 1, 2, 0];

#[test]
fn the_most_exact_row_names_the_pool_for_each_of_a_users_identities() {
    with_each_worker_count(|workers| assert_eq!(servers_with(CLEAN, workers), EXPECTED));
}

#[test]
fn a_file_means_the_same_however_a_spreadsheet_saved_it() {
    let utf16 = |text: String| {
        [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect()
    };
    let each_cell = |change: fn(&str) -> String| {
        let row = |row: &str| Vec::from_iter(row.split(',').map(change)).join(",") + "\n";
        String::from_iter(CLEAN.lines().map(row)).into_bytes()
    };
    let variants: [Vec<u8>; 12] = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(),
        CLEAN.replace('\n', "\r").into(),
        utf16(CLEAN.replace(',', "\t")),
        format!("sep=;\n{}", CLEAN.replace(',', ";")).into(),
        format!("Subscribers, by pool\n,,,\n{}", CLEAN.replace('\n', "\n,,,\n\n# note\n")).into(),
        CLEAN.to_uppercase().trim_end().into(),
        CLEAN.replace('\n', ",,\n").into(),
        CLEAN.replace("..", " - ").replace("+15550151", "tel:+1 (555) 0151").into(),
        CLEAN.replace("\n0", "\n'0").into(),
        each_cell(|cell| format!("\"{cell}\"")),
        each_cell(|cell| format!("=\"{cell}\"")),
        each_cell(|cell| format!(" {cell}\u{a0}")),
    ];
    for variant in variants {
        assert_eq!(servers_with(&variant, 1), EXPECTED, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_bad_row_is_an_error_that_names_its_line() {
    for (row, message) in [
        (&b"1.0101E+12,,,,a.ims.test"[..], "3: \"1.0101E+12\" looks as if a spreadsheet"),
        (b",,15550100.0,,a.ims.test", "3: \"15550100.0\" looks as if a spreadsheet"),
        (b"1010000000001,,,,a.ims.test", "3: \"1010000000001\" is too short for an IMSI"),
        (b",,+1555x,,a.ims.test", "3: \"+1555x\" is not a number"),
        (b"00103,001029,,,a.ims.test", "3: the ends of a range need as many digits"),
        (b"00104,00103,,,a.ims.test", "3: the range from \"00104\" to \"00103\" runs backwards"),
        (b",00103,,,a.ims.test", "3: the range up to \"00103\" has no start"),
        (b"00102,00103,,,b.ims.test", "3: this range overlaps that of line 2"),
        (b"00101,00102,,,b.ims.test", "3: this range overlaps that of line 2"),
        (b",,+1,,b.ims.test", "3: line 2 gives one of these identities another"),
        (b"00103*,,,,", "3: a range needs a pool or a site"),
        (b"00103*,,,,c.ims.test", "3: no pool is called \"c.ims.test\""),
        (b",,,,a.ims.test", "3: this row has no imsi, msisdn or identity"),
        (b",,,a b@c,a.ims.test", "3: \"a b@c\" is not one identity"),
        (b",,,tel:+1555*,a.ims.test", "3: \"tel:+1555*\" is a range of numbers"),
        (b",,,j\xf6rg@c,a.ims.test", "3: this is not UTF-8"),
        (b"#N/A,,+1555,,a.ims.test", "3: \"#N/A\" is not a number"),
        (b",,#1555,,a.ims.test", "3: \"#1555\" is not a number"),
        (b",,1555000-1555049,,a.ims.test", "3: \"1555000-1555049\" may be one number or a range"),
        (b"# moved,\"by Al\n00103*,,,,a.ims.test\n", "3: a quotation mark in this row is never"),
        (
            b"# a,\"x\n00103*,,,,a.ims.test\n# b\"",
            "3: a quotation mark in this row is closed only on line 5",
        ),
        (b"00103*,,,,a.ims.test,x", "3: this row has more cells"),
    ] {
        let head = b"IMSI from,IMSI to,msisdn,identity,pool\r\n00101,00102,+1,,a.ims.test\r\n";
        let (_file, key) = table_file([head, row].concat());
        let report = Config::parse("dra.toml", pools(&key, POOLS, "").as_bytes()).unwrap_err();
        assert!(report.to_string().contains(message), "no {message} in {report}");
    }
    for (contents, message) in [
        ("", "no line near the top has two of the headings"),
        ("00101*,a.ims.test\n", "no line near the top has two of the headings"),
        ("imsi,pool,IMSI\n", "1: the column \"IMSI\" is there twice"),
        ("imsi,pool,note\n00101*,a.ims.test,\"x\n00102*,a.ims.test,y\"", "2: a quotation mark"),
        ("imsi,pool,note\n00101*,a.ims.test,\"moved,\nask Al\"", "warning: the column \"note\""),
        ("imsi,pool\n", "warning: this table has no rows"),
        ("PK\x03\x04\0\0", "this is not CSV"),
        ("imsi,pool,sight\n", "warning: the column \"sight\" is ignored"),
    ] {
        let (_file, key) = table_file(contents);
        let outcome = Config::parse("dra.toml", pools(&key, POOLS, "").as_bytes());
        let report = outcome.map_or_else(|errors| errors, |(_, warnings)| warnings);
        assert!(report.to_string().contains(message), "no {message} in {report}");
    }
}

#[test]
fn a_row_keeps_a_users_identities_at_one_instance_with_no_registration_seen() {
    let row = |user| format!("00101{user:010},+1555{user:04},user{user}@ims.test\n");
    let (_file, key) =
        table_file(format!("imsi,msisdn,identity\n{}", String::from_iter((0..30).map(row))));
    let mut world =
        World::start(&THREE.config().replace("clients =", &format!("{key}\nclients =")), 2);
    let mut without_table = THREE.start(1);
    for user in 0..30 {
        let home = without_table.server_of(&Msg::uar(user));
        let by_name = Msg::uar(99).set(avp::USER_NAME, format!("user{user}@ims.test"));
        for request in [Msg::uar(user), lir(&format!("tel:+1555{user:04}")), by_name] {
            assert_eq!(world.server_of(&request), home);
        }
    }
}

#[test]
fn a_table_too_large_for_the_cache_routes_a_burst_as_a_small_one_would() {
    let pool = |user: usize, shift: usize| POOLS[1 + (user / 7 + shift) % 2].0;
    let rows = |shift| {
        let row = |user: usize| match user % 2 {
            0 => format!("00101{:010},{}\n", user * 10, pool(user, shift)),
            _ => format!("00101{user:09}*,{}\n", pool(user, shift)),
        };
        format!("imsi,pool\n{}", String::from_iter((shift * 999..60_000).map(row)))
    };
    let (file, key) = table_file(rows(0));
    let mut world = World::start(&pools(&key, POOLS, ""), 1);
    assert!(world.sim.metric("diameter_subscriber_bytes") > 1 << 20);
    let users = Vec::from_iter((1000..60_000).step_by(333));
    for shift in 0..2 {
        world.send_all(&Vec::from_iter(users.iter().map(|user| unaddressed(user * 10))));
        let mut answers = world.clients[0].take();
        answers.sort_by_key(|answer| answer.header().hop_by_hop);
        let served = Vec::from_iter(answers.iter().map(|it| it.text(avp::ORIGIN_HOST)));
        assert_eq!(served, Vec::from_iter(users.iter().map(|&user| pool(user, shift))));
        fs::write(&file, rows(1)).unwrap();
        world
            .sim
            .node
            .edition()
            .diameter
            .as_ref()
            .unwrap()
            .subscribers
            .as_ref()
            .unwrap()
            .reload()
            .unwrap();
    }
}

#[test]
fn a_new_file_takes_effect_while_requests_wait_and_a_bad_one_does_not() {
    with_each_worker_count(|workers| {
        let (file, key) = table_file("imsi,pool\n00101*,a.ims.test\n");
        let route = "[[diameter.route]]\nhost = 'hss.ims.test'";
        let mut world = World::start(&pools(&key, POOLS, route), workers);
        let live = world.sim.node.edition().diameter.as_ref().unwrap().subscribers.clone().unwrap();
        world.hss[1].mood = Mood::Holding;
        let waiting = uars(2);
        world.send_all(&waiting);

        fs::write(&file, "imsi,pool\n00101*,b.ims.test\n00102*,a.ims.test").unwrap();
        assert_eq!(live.reload(), Ok(2));
        let first = world.hss[1].take().remove(0);
        world.hss_sends(1, &first.answer("hss1.ims.test", result::SUCCESS));
        world.kill(1);
        assert_eq!(world.codes_for(&waiting), [result::SUCCESS; 2]);

        fs::write(&file, "imsi,pool\n00101*,c.ims.test\n").unwrap();
        assert!(live.reload().unwrap_err().ends_with(":2: no pool is called \"c.ims.test\""));
        assert_eq!(world.server_of(&Msg::uar(1)), 2);
        let gauges = ["subscriber_rows", "subscribers_stale"]
            .map(|it| world.sim.metric(&format!("diameter_{it}")));
        assert_eq!(gauges, [2, 1]);
    });
}

#[test]
fn a_row_that_gives_only_a_site_keeps_the_pool_of_the_wider_row() {
    let (_file, key) = table_file(
        "imsi,identity,pool,site\n00101*,*@corp.test,b.ims.test,
        001010000000001..001010000000009,boss*@corp.test,,south
        00101000000000*,al@corp.test,,south",
    );
    let config = pools(&key, POOLS, "").replace("3868' }]", "3868', site = 'south' }]");
    let mut world = World::start(&config, 1);
    let by_name = ["sip:boss1@corp.test", "sip:al@corp.test"].map(lir);
    assert_eq!(world.spread(&[&[0, 5, 10].map(unaddressed)[..], &by_name].concat()), [0, 0, 5]);
}
