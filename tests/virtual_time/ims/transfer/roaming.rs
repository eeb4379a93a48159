//! Home users on another operator's P-CSCFs.

use imsplane::internal::ims::transfer::roaming::{Announcement, Announcements, EVENT};
use imsplane::internal::ims::transfer::signed::Letter;

use super::*;

const VISITED: [Peer; 2] = [Peer::udp([10, 0, 2, 1], 5060), Peer::udp([10, 0, 2, 2], 5060)];
const VISITED_CFS: Peer = Peer::udp([10, 0, 2, 3], 5060);

fn two_operators() -> Core {
    let partner = |network, at: Peer, number| {
        let key = key(number).public();
        format!("partner = [{{ network = '{network}', uri = '{}', key = '{key}' }}]", at.uri())
    };
    let nodes = [("v1", "pcscf", VISITED[0]), ("v2", "pcscf", VISITED[1])];
    (core().with("cfs", &partner("visited.test", VISITED_CFS, 2)))
        .with_pcscf("visited1", VISITED[0])
        .with_pcscf("visited2", VISITED[1])
        .with_cfs("visitedcfs", VISITED_CFS, 2, &nodes)
        .with("visited1/pcscf", "network = 'visited.test'")
        .with("visited2/pcscf", "network = 'visited.test'")
        .with(
            "visitedcfs/cfs",
            &format!("network = 'visited.test'\n{}", partner("ims.test", CFS, 1)),
        )
}

fn roamer() -> Settings {
    Settings { pcscfs: vec![VISITED[0].at], ..phone() }
}

#[test]
fn the_visited_operator_announces_a_transfer_and_the_home_operator_moves_its_users() {
    let mut town = town(two_operators(), vec![phone(), roamer(), roamer()]);
    town.connect(&[(0, 1)]);
    let terms = NewOrder { cause: Cause::Overload, ..drain("v1") };
    town.world.desk("visitedcfs").order(town.world.unix_time(), terms).unwrap();
    let order = town.see_out(1);
    assert_eq!(
        (&*order.ordered_by, order.cause, order.moved),
        ("visited.test", Cause::Overload, 2)
    );
    assert_eq!(town.users_at(VISITED[1]), [1, 2]);
    town.world.crash("visited1");
    town.hang_up_and_see_no_call_dropped(&[(0, 1)]);

    // Each new subscription is told of it again.
    town.run(secs(70), ms(500));
    assert!(
        town.world.record.kinds("visitedcfs", "cfs").iter().filter(|it| *it == "NOTIFY").count()
            > 1
    );
    assert_eq!(town.world.desk("cfs").orders().unwrap().len(), 1);
}

#[test]
fn nobody_subscribes_until_a_user_roams() {
    let mut town = town(two_operators(), vec![phone()]);
    town.run(secs(70), ms(500));
    assert_eq!(
        town.world.record.kinds("*", "visitedcfs").iter().find(|it| *it == "SUBSCRIBE"),
        None
    );
}

#[test]
fn a_partner_can_order_only_about_its_own_pcscfs_and_nobody_else_at_all() {
    let mut town = town(two_operators().without("visitedcfs"), vec![phone(), roamer()]);
    town.world.receive(VISITED_CFS);
    let node =
        |role, at: Peer| Node { name: "n".into(), role, uri: at.uri(), address: None, capacity: 9 };
    let (now, pcscf) = (town.world.unix_time(), Role::Pcscf);
    let letter = |role, [from, to]: [Peer; 2], reader, issued| {
        let (id, from, to) = ("1".into(), node(role, from), vec![(node(role, to), 100.0)]);
        let it =
            Announcement { id, from, to, cause: Cause::Failure, drain: false, cancelled: false };
        Letter::new(reader, issued, secs(30), Announcements { orders: vec![it] })
    };
    let cases = [
        (letter(Role::Scscf, [SCSCF1, SCSCF2], "ims.test", now), 2, "403 Only Your Own P-CSCFs"),
        (letter(pcscf, [PCSCF, VISITED[1]], "ims.test", now), 2, "403 Only Your Own P-CSCFs"),
        (letter(pcscf, [VISITED[0]; 2], "ims.test", now), 2, "403 Only Your Own P-CSCFs"),
        (letter(pcscf, VISITED, "ims.test", now), 3, "403 Bad Signature"),
        (letter(pcscf, VISITED, "other.test", now), 2, "403 Meant For Another"),
        (letter(pcscf, VISITED, "ims.test", now - secs(31)), 2, "403 Expired"),
        (letter(pcscf, VISITED, "ims.test", now + secs(99)), 2, "403 Issued In The Future"),
        (letter(pcscf, VISITED, "ims.test", now), 2, "200 OK"),
        (letter(pcscf, VISITED, "ims.test", now), 2, "200 OK"),
    ];
    for (number, (letter, signer, expected)) in cases.into_iter().enumerate() {
        let head = format!(
            "NOTIFY {} SIP/2.0\r\nVia: {}\r\nFrom: <sip:a>;tag=1\r\nTo: <sip:b>;tag=2\r\n\
             Call-ID: {number}\r\nCSeq: 1 NOTIFY\r\nEvent: {EVENT}\r\n",
            CFS.uri(),
            VISITED_CFS.via(&number.to_string())
        );
        town.world.send_bytes(
            VISITED_CFS,
            CFS,
            &[head.as_bytes(), &letter.seal(&key(signer))].concat(),
        );
        town.run(ms(5), ms(1));
        let mut responses =
            town.world.receive(VISITED_CFS).into_iter().filter(|it| it.kind() != "SUBSCRIBE");
        assert_eq!(responses.next().unwrap().start, format!("SIP/2.0 {expected}"));
    }
    assert_eq!((town.see_out(1).moved, town.world.desk("cfs").orders().unwrap().len()), (1, 1));
}

#[test]
fn a_partners_order_is_not_about_a_node_of_ours_that_has_the_same_name() {
    let core = two_operators().with("cfs", "automatic = { failure_after = '0s' }");
    let node =
        |name, at: Peer| format!("{{ name = '{name}', role = 'pcscf', uri = '{}' }}", at.uri());
    let nodes = format!("node = [{}, {}]", node("pcscf", VISITED[0]), node("v2", VISITED[1]));
    let mut town = town(core.with("visitedcfs/cfs", &nodes), vec![phone(), roamer()]);
    // So that the partner's order lasts.
    town.agents[1].is_off = true;
    town.world.desk("visitedcfs").order(town.world.unix_time(), drain("pcscf")).unwrap();
    town.world.crash("pcscf");
    town.run(secs(5), ms(50));
    let desk = town.world.desk("cfs2");
    assert!(desk.find(1).is_ok_and(|it| it.ordered_by == "visited.test" && it.state.is_open()));
    assert_eq!(town.users_at(PCSCF), [0; 0]);
    desk.enable_node(town.world.unix_time(), "pcscf").unwrap();
}
