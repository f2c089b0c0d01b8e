//! What replicas send each other through Envoy.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{at, bucket, charge, fixed, length, named, rule, window};
use crate::model::billing_day::BillingSchedule;
use crate::model::limits::{Scope, Window};
use crate::model::problem::RequestId;
use crate::model::proxy::StreamId;
use crate::quota::rule::{Measure, Period, Rule};
use crate::quota::{Descriptor, SlotTicket};

fn descriptor(rules: &[Rule]) -> Descriptor {
    Descriptor {
        request: RequestId(u128::MAX - 1),
        fails_closed: true,
        charge: charge(rules),
    }
}

fn of_a_plan() -> Descriptor {
    let hour = Rule {
        owner: 0x700,
        cost: 3,
        ..rule(0, window(Window::HOUR, true), 1_000)
    };
    let month = Rule {
        scope: Scope::Workspace,
        owner: 0x800,
        measure: fixed(Window::MONTH),
        enforced_limit: None,
        ..hour.clone()
    };
    descriptor(&[hour, month])
}

#[test]
fn a_plans_limits_are_sent_as_the_first_release_sent_them() {
    let released = [
        "01 01 fffffffffffffffffffffffffffffffe 0000000000000001 0000000000000003",
        "00 02 01 00000000000000000000000000000700 00000000000003e8 00000000000003e8",
        "03 04 00 00000000000000000000000000000800 00000000000003e8 ffffffffffffffff",
    ];
    let text = URL_SAFE_NO_PAD.encode(hex::decode(released.concat().replace(' ', "")).unwrap());
    assert!(Descriptor::suits_every_release(&of_a_plan().charge));
    assert_eq!(of_a_plan().encode(), text);
    assert_eq!(Descriptor::decode(text.as_bytes()), Ok(of_a_plan()));
}

#[test]
fn a_cut_descriptor_is_not_read() {
    for whole in [
        of_a_plan(),
        descriptor(&[rule(1, bucket(5, Window::HOUR), 9)]),
    ] {
        let text = whole.encode();
        for cut in 1..30 {
            assert!(Descriptor::decode(&text.as_bytes()[..text.len() - cut]).is_err());
        }
    }
}

#[test]
fn every_other_rule_reads_back_and_is_kept_from_the_first_release() {
    let turns = BillingSchedule::starting_on(15).turns_around(at("2027-01-01T00:00:00Z"));
    let period = Period {
        window: Window::MONTH,
        turns,
    };
    let daily = rule(2, fixed(Window::DAY), 9);
    for other in [
        rule(1, window(length("15m"), true), 9),
        rule(1, fixed(Window::WEEK), 9),
        rule(1, bucket(5, Window::SECOND), 9),
        rule(
            1,
            Measure::Window {
                period,
                sliding: false,
            },
            9,
        ),
        named(Scope::Key, daily.clone()),
        Rule {
            enforced_limit: None,
            ..named(Scope::KeyAndIp, daily.clone())
        },
        Rule {
            cost: 2,
            ..daily.clone()
        },
        Rule {
            is_hold: true,
            ..daily.clone()
        },
    ] {
        let sent = descriptor(&[rule(3, fixed(Window::DAY), 9), other]);
        assert!(!Descriptor::suits_every_release(&sent.charge), "{sent:?}");
        assert_eq!(Descriptor::decode(sent.encode().as_bytes()), Ok(sent));
    }
}

#[test]
fn a_field_from_a_later_release_is_skipped() {
    let sent = descriptor(&[rule(1, fixed(Window::WEEK), 9)]);
    let mut bytes = URL_SAFE_NO_PAD.decode(sent.encode()).unwrap();
    bytes.extend([15 << 3, 1]);
    assert_eq!(
        Descriptor::decode(URL_SAFE_NO_PAD.encode(bytes).as_bytes()),
        Ok(sent)
    );
}

#[test]
fn a_ticket_reads_back_with_only_the_slots() {
    let slots = named(Scope::Org, rule(1, Measure::Slots, 4));
    let mut charge = charge(&[rule(1, fixed(Window::DAY), 9), slots.clone()]);
    let ticket = SlotTicket::new(&mut charge, StreamId(7), true);
    let read = SlotTicket::from_text(ticket.to_text().as_bytes()).unwrap();
    assert_eq!(read, ticket);
    assert_eq!(
        (read.charge.holder, read.charge.rules),
        (charge.holder, vec![slots])
    );
}
