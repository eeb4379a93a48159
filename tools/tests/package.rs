//! The Debian package, made of the programs under test, and used from outside the checkout.

#[path = "../../tests/support/needs.rs"]
mod needs;
#[path = "support/place.rs"]
mod place;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;
use place::{Place, Running, answered};

#[test]
fn the_package_has_a_hardened_unit_a_manual_and_a_proxy_that_runs_with_no_privilege() {
    let programs = Path::new(env!("CARGO_BIN_EXE_imsplane-lab")).parent().unwrap();
    if !(needs::root()
        && needs::programs(&["dpkg-deb", "dpkg-shlibdeps", "systemd-analyze", "man", "setpriv"])
        && needs::that(programs.join("imsplane").exists(), "imsplane built beside the lab"))
    {
        return;
    }
    let place = Place::new();
    fs::set_permissions(&place.folder, fs::Permissions::from_mode(0o755)).unwrap();
    let mut build =
        place.command(concat!(env!("CARGO_MANIFEST_DIR"), "/package/deb.sh"), "--to . --from");
    let output = build.arg(programs).env("DPKG_DEB_COMPRESSOR_TYPE", "none").output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let package = String::from_utf8(output.stdout).unwrap();
    assert!(place.run("dpkg-deb", &format!("--field {package} Depends")).contains("libc6"));
    place.run("dpkg-deb", &format!("--extract {package} root"));

    let unit = "root/lib/systemd/system/imsplane.service";
    let verdict = place
        .command("systemd-analyze", &format!("security --offline=true --threshold=20 {unit}"))
        .output()
        .unwrap();
    assert!(
        verdict.status.success()
            && !String::from_utf8_lossy(&verdict.stderr).contains("imsplane.service:"),
        "{verdict:?}"
    );
    for (page, word) in [("imsplane-ctl-drain", "--force"), ("imsplane-lab-load-sip", "--rate")] {
        assert!(place.run("man", &format!("-E ascii -M root/usr/share/man {page}")).contains(word));
    }
    let script = ". root/usr/share/bash-completion/completions/imsplane
        COMP_WORDS=(imsplane ctl rel) COMP_CWORD=2; _imsplane imsplane rel ctl; echo $COMPREPLY";
    assert_eq!(place.command("bash", "-c").arg(script).output().unwrap().stdout, b"reload\n");

    let installed = place.path("root/usr/bin/imsplane").display().to_string();
    let config = place.run(&installed, "init sip-proxy").replace("127.0.0.1", &place.ip);
    fs::write(place.path("node.toml"), config.replace("500ms", "8s")).unwrap();
    let _far_ends = [0, 1].map(|n| place.far_end(&format!("sip udp://IP:507{n}")));
    let systemd = UnixDatagram::bind(place.path("notify")).unwrap();
    fs::set_permissions(place.path("notify"), fs::Permissions::from_mode(0o666)).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let notice = || {
        let mut text = [0; 512];
        let len = systemd.recv(&mut text).unwrap();
        String::from_utf8_lossy(&text[..len]).into_owned()
    };
    let as_nobody = "--reuid 65534 --regid 65534 --clear-groups --bounding-set -all --no-new-privs";
    let mut command = place.command("setpriv", &format!("{as_nobody} {installed} run node.toml"));
    let mut node = Running(command.env("NOTIFY_SOCKET", place.path("notify")).spawn().unwrap());
    assert_eq!(notice(), "READY=1\nSTATUS=running\n");
    assert_eq!(
        answered(&place.load("sip udp://IP:5060 --mix message --rate 100 --duration 200ms"))["MESSAGE"],
        20
    );

    fs::write(place.path("node.toml"), config.replace(":9090", ":9091")).unwrap();
    node.signal(Signal::SIGHUP);
    assert!(notice().starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert!(notice().ends_with("a change of admin.listen needs a restart\n"));
    node.signal(Signal::SIGTERM);
    assert!(notice().starts_with("STOPPING=1") && node.0.wait().unwrap().success());
}
