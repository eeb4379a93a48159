//! How many users an order gives to each target.

use super::api::{Amount, Refusal};

/// Shares that are meant to make up the whole may miss it by this much, as three of 33.3% do.
const SLACK: f64 = 0.0011;
/// Less than one user in any core, and still far from what rounds to nothing.
pub const LEAST_PERCENT: f64 = 1e-12;

pub struct Wish<'a> {
    pub name: &'a str,
    pub amount: Option<Amount>,
    /// The users that it has room for.
    pub room: u64,
}

#[derive(Debug, PartialEq)]
pub struct Part {
    pub users: u64,
    /// Of those on the source.
    pub fraction: f64,
}

pub fn divide(
    on_source: u64,
    whole: Option<Amount>,
    wishes: &[Wish<'_>],
) -> Result<Vec<Part>, Refusal> {
    let fraction_of = |amount| fraction(amount, on_source);
    let given = wishes.iter().map(|it| it.amount.map(fraction_of).transpose());
    let given = given.collect::<Result<Vec<_>, _>>()?;
    let (sum, is_complete) =
        (given.iter().flatten().sum::<f64>(), given.iter().all(Option::is_some));
    let whole = match whole {
        Some(amount) => fraction_of(amount)?,
        None if is_complete && sum < 1.0 - SLACK => sum,
        None => 1.0,
    };
    if sum > whole + SLACK || is_complete && sum < whole - SLACK {
        let [sum, whole] = [sum, whole].map(|it| (it * 1000.0).round() / 10.0);
        return Err(Refusal::Invalid(format!(
            "the targets' shares come to {sum}% of the {on_source} users there, and {whole}% are to move"
        )));
    }
    // One more than its room, so that full nodes still get a share, and are named as full.
    let weight = |it: &Wish<'_>| (it.room + 1) as f64;
    let weights: f64 = wishes.iter().filter(|it| it.amount.is_none()).map(weight).sum();
    let scale = if is_complete || sum > whole { whole / sum } else { 1.0 };
    let fractions = wishes.iter().zip(given).map(|(wish, given)| {
        given.map_or((whole - sum).max(0.0) * weight(wish) / weights, |it| it * scale)
    });

    // Rounding the running total keeps the sum exact, and each part within one user.
    let (mut so_far, mut counted) = (0.0, 0);
    let parts = wishes.iter().zip(fractions).map(|(wish, fraction)| {
        so_far += fraction;
        let users = (so_far * on_source as f64).round() as u64 - counted;
        counted += users;
        match users > wish.room {
            false => Ok(Part { users, fraction }),
            true => Err(Refusal::Conflict(format!(
                "{} has room for {} more users, and would get {users}",
                wish.name, wish.room
            ))),
        }
    });
    parts.collect()
}

fn fraction(amount: Amount, on_source: u64) -> Result<f64, Refusal> {
    match amount {
        Amount::Percent(percent) if (LEAST_PERCENT..=100.0).contains(&percent) => {
            Ok(percent / 100.0)
        }
        Amount::Percent(percent) => {
            Err(Refusal::Invalid(format!("{percent:?}% is not above 0 and at most 100")))
        }
        Amount::Users(0) => Err(Refusal::Invalid("an amount of 0 users moves nobody".into())),
        Amount::Users(users) if users <= on_source => Ok(users as f64 / on_source as f64),
        Amount::Users(users) => Err(Refusal::Conflict(format!(
            "{users} users are to move, and only {on_source} are there"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use Amount::{Percent, Users};

    use super::*;

    fn split(on_source: u64, whole: Option<Amount>, wishes: &[(Option<Amount>, u64)]) -> String {
        let wishes = wishes.iter().map(|&(amount, room)| Wish { name: "node", amount, room });
        match divide(on_source, whole, &Vec::from_iter(wishes)) {
            Ok(parts) => format!("{:?}", Vec::from_iter(parts.iter().map(|it| it.users))),
            Err(why) => why.to_string(),
        }
    }

    #[test]
    fn shares_are_exact_and_the_rest_goes_by_room() {
        let percent = |it| (Some(Percent(it)), 9999);
        assert_eq!(split(1001, None, &[percent(60.0), percent(40.0)]), "[601, 400]");
        assert_eq!(split(9000, None, &[percent(33.3); 3]), "[3000, 3000, 3000]");
        assert_eq!(split(1000, None, &[percent(10.0), (Some(Users(7)), 7)]), "[100, 7]");
        assert_eq!(
            split(1000, None, &[percent(10.0), (None, 1999), (None, 999)]),
            "[100, 600, 300]"
        );
        assert_eq!(split(1000, Some(Users(30)), &[(None, 199), (None, 99)]), "[20, 10]");
        assert_eq!(split(0, None, &[percent(100.0), (None, 0)]), "[0, 0]");
    }

    #[test]
    fn what_cannot_be_done_is_refused_with_its_figures() {
        let percent = |it| (Some(Percent(it)), 9999);
        assert!(split(10, None, &[percent(60.0); 2]).contains("come to 120%"));
        assert!(split(10, Some(Percent(100.0)), &[percent(60.0)]).contains("100% are to move"));
        assert!(split(10, None, &[percent(f64::NAN)]).contains("NaN%"));
        assert!(split(10, Some(Users(11)), &[(None, 99)]).contains("only 10 are there"));
        assert!(split(10, None, &[(None, 4), (None, 4)]).contains("room for 4 more"));
    }
}
