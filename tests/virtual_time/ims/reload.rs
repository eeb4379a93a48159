//! New configurations for CSCFs that have users.

use super::phone::*;
use super::rig::*;

fn users_at(world: &World) -> [u64; 2] {
    ["scscf1", "scscf2"].map(|node| world.metric(node, "scscf_users"))
}

#[test]
fn an_icscf_follows_its_list_and_a_drain_and_registered_users_stay_where_they_are() {
    let mut world = Core::separate(2).start();
    let [mut alice, mut bob, mut carol] = users(&mut world);
    alice.register(&mut world);
    world.reload("icscf", "capabilities = [1] }", "capabilities = [1], priority = 2 }");
    bob.register(&mut world);
    assert_eq!(users_at(&world), [1, 1]);

    world.set_drained("icscf", &SCSCF2.endpoint(), true);
    carol.register(&mut world);
    bob.register(&mut world);
    assert_eq!(users_at(&world), [2, 1]);
    let invite = alice.call(&mut world, &bob.identity());
    let ringing = world.expect(bob.peer, "INVITE");
    world.respond(bob.peer, &ringing, 200);
    assert_eq!(world.expect(alice.peer, "200").get("Call-ID"), invite.get("Call-ID"));
}

#[test]
fn a_raised_limit_lets_the_next_user_in_and_keeps_the_last() {
    for (table, key) in [("pcscf", "max_registrations"), ("scscf", "max_users")] {
        let mut world = Core::all_in_one(1).with(table, &format!("{key} = 1")).start();
        let [mut alice, mut bob, _] = users(&mut world);
        alice.register(&mut world);
        let request = bob.registration();
        assert_ne!(bob.outcome(&mut world, &request), "401");
        world.reload("core", &format!("{key} = 1"), &format!("{key} = 2"));
        bob.register(&mut world);
        assert_eq!(world.metric("core", "pcscf_registrations"), 2);
    }
}

#[test]
fn a_search_that_is_under_way_knows_which_scscf_it_has_tried_when_the_list_changes() {
    let mut world = Core::separate(1).start();
    let [mut alice, ..] = users(&mut world);
    world.set_frozen("scscf1", true);
    let request = alice.registration();
    alice.send(&mut world, &request);
    world.reload("icscf", &format!("{{ name = '{}', capabilities = [1] }}, ", SCSCF1.uri()), "");
    world.advance(secs(1));
    world.expect(alice.peer, "401");
}
