//! `imsplane init`.

use std::fs;
use std::process::Command;

use imsplane::internal::Config;
use imsplane::internal::ims::transfer::signed::SigningKey;

const ROLES: [&str; 9] =
    ["hss-proxy", "sip-proxy", "core", "pcscf", "icscf", "scscf", "hss", "slf", "transfer"];

fn init(words: &[&str]) -> Result<String, String> {
    let output =
        Command::new(env!("CARGO_BIN_EXE_imsplane")).arg("init").args(words).output().unwrap();
    let [printed, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    if output.status.success() { Ok(printed) } else { Err(errors) }
}

#[test]
fn each_role_passes_without_a_warning_as_it_is_and_with_every_setting_that_it_suggests() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    fs::write(path("operator.pem"), SigningKey::pem_of_seed([1; 32])).unwrap();
    fs::write(path("admin.token"), "5f".repeat(32)).unwrap();
    fs::write(path("subscribers.csv"), "imsi,pool\n00101*,hss1.ims.test").unwrap();
    for role in ROLES {
        let (plain, system) = (init(&[role]).unwrap(), init(&[role, "--system"]).unwrap());
        let used = |line: &str| {
            let setting =
                line.strip_prefix('#').filter(|it| !it.is_empty() && !it.starts_with(' '));
            format!("{}\n", setting.unwrap_or(line))
        };
        let everything = String::from_iter(plain.lines().map(used));
        assert!(everything != plain && system.contains("\ntoken_file") && !plain.contains("/var/"));
        // A CFS that can be given no order is warned of.
        for text in [&system, &everything].into_iter().chain((role != "transfer").then_some(&plain))
        {
            let (_, warnings) = Config::parse(path(role), text.as_bytes()).unwrap();
            assert!(warnings.is_empty(), "{warnings}");
        }
    }
}

#[test]
fn an_unknown_role_is_answered_with_those_that_there_are() {
    let errors = init(&["mme"]).unwrap_err();
    assert!(errors.contains(&ROLES.join(", ")), "{errors}");
}
