//! How many users, and where to, as they are typed.

use crate::ims::transfer::api::{Amount, Share};

/// `5000` or `60%`.
pub fn amount(text: &str) -> Result<Amount, String> {
    let text = text.trim();
    let amount = match text.strip_suffix('%') {
        Some(number) => match number.trim_end().parse() {
            Ok(percent) if percent > 0.0 && percent <= 100.0 => Some(Amount::Percent(percent)),
            Ok(_) => return Err("a percentage must be above 0, and at most 100".into()),
            Err(_) => None,
        },
        None => text.parse().ok().filter(|&users| users > 0).map(Amount::Users),
    };
    amount.ok_or_else(|| "expected users, such as 5000, or a percentage, such as 12.5%".into())
}

/// `pcscf2`, `pcscf2=5000` or `pcscf2=60%`.
pub fn share(text: &str) -> Result<Share, String> {
    let (node, how_many) = text.split_once('=').map_or((text, None), |it| (it.0, Some(it.1)));
    if text.matches('=').count() > 1 || node.contains(',') {
        return Err("give each target a --to of its own".into());
    }
    if node.trim().is_empty() || node.contains(['%', ':']) {
        return Err("expected NODE, NODE=5000 or NODE=60%".into());
    }
    Ok(Share { node: node.trim().to_owned(), amount: how_many.map(amount).transpose()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_a_name_and_perhaps_users_or_a_percentage() {
        for (text, amount) in [
            ("p2", None),
            ("p2=5000", Some(Amount::Users(5000))),
            ("p2=12.5%", Some(Amount::Percent(12.5))),
            ("p2 = 100 %", Some(Amount::Percent(100.0))),
        ] {
            assert_eq!(share(text), Ok(Share { node: "p2".into(), amount }));
        }
        let bad = "=5 60% p2:60 p2= p2=0 p2=-1 p2=0.6 p2=5,000 p2=5k p2=0% p2=101% p2=NaN% p2=inf% \
            p2=1,5% p2,p3 p2=1,p3=2";
        bad.split(' ').for_each(|text| assert!(share(text).is_err(), "{text}"));
    }
}
