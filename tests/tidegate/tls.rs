//! Certificates on the link, the cluster port and the API.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::tempdir;

use crate::harness::{Member, Site, agreed, outcome, tidegate, wait_for};

fn problem(site: &Member, sender: &str) -> String {
    site.sender(sender)["problem"].as_str().unwrap_or_default().into()
}

#[test]
fn a_cluster_and_its_link_work_under_mutual_tls_and_a_stranger_cannot_join() {
    let (mut site, mut b, [authority, foreign]) =
        (Site::of_three("shards = 2"), Member::new("東京", ""), [(); 2].map(|()| tempdir().unwrap()));
    site.members
        .iter_mut()
        .for_each(|member| member.config += &format!("[sender.'東京']\naddresses = ['{}']\n", b.inbound.address));
    b.send_to(&site[0], "");
    site.members.iter_mut().chain([&mut b]).for_each(|member| member.certify(authority.path()));
    site.start();
    b.start();
    site[1].put("here", 1);
    b.put("there", 2);
    assert_eq!(agreed(&[&site[2], &b]).len(), 2);

    let stranger = site.add("");
    stranger.certify(foreign.path());
    stranger.start();
    wait_for("it says why it cannot join", || stranger.log().contains("certificate"));
    assert_eq!(stranger.call("GET", "/readyz", &[], "").status, 503);
    assert_eq!(site[0].status()["members"].as_array().unwrap().len(), 3);
}

#[test]
fn a_link_needs_a_trusted_certificate_of_the_very_site_at_each_end() {
    let ([mut a, mut b], [authority, foreign]) =
        (["a", "b"].map(|site| Member::new(site, "")), [(); 2].map(|()| tempdir().unwrap()));
    a.config += &format!("[sender.c]\naddresses = ['{}']\n", b.inbound.address);
    [&mut a, &mut b].into_iter().for_each(|site| site.certify(authority.path()));
    let [mut bare, mut outsider] = ["bare", "outsider"].map(|site| Member::new(site, ""));
    [&mut bare, &mut outsider].into_iter().for_each(|site| site.send_to(&b, ""));
    outsider.certify(foreign.path());
    let trusted = [&authority, &foreign].map(|folder| fs::read_to_string(folder.path().join("ca.pem")).unwrap());
    fs::write(foreign.path().join("ca.pem"), trusted.concat()).unwrap();
    let [a, b, bare, outsider] = [a, b, bare, outsider].map(Member::started);
    for (site, sender, cause) in [(&a, "c", "certificate"), (&bare, "b", "TLS"), (&outsider, "b", "certificate")] {
        site.put("k", 1);
        wait_for(cause, || problem(site, sender).contains(cause));
    }
    assert_eq!(b.get("k"), None);

    let mut impostor = Member::new("c", "");
    impostor.certify(authority.path());
    impostor.config = impostor.config.replace("/c.", "/a.");
    assert!(impostor.try_start().unwrap_err().contains("it is not a certificate of site c"));
}

#[test]
fn a_receiver_takes_from_each_site_only_the_regions_that_it_allows() {
    let [mut a, mut b, mut c] = ["a", "b", "c"].map(|site| Member::new(site, ""));
    [&mut a, &mut b].into_iter().for_each(|site| site.config += "[region.guarded]\n");
    [&mut a, &mut c].into_iter().for_each(|site| site.send_to(&b, ""));
    b.add_keys("receiver", "allow.a = ['r']");
    let [a, mut b, c] = [a, b, c].map(Member::started);
    wait_for("a is connected", || a.sender("b")["state"] == "connected");
    c.put("from-c", 1);
    a.command("put guarded k 1");
    a.put("from-a", 1);
    a.drain();
    wait_for("c is told", || problem(&c, "b").contains("allow"));
    let _ = a.run(&["sender", "sync", "b"]);
    assert_eq!((Vec::from_iter(b.dump().into_keys()), b.command("dump guarded")), (vec!["from-a".into()], vec![]));
    assert!(a.command("dead-letters list b")[0].to_string().contains("allow"));

    b.config = b.config.replace("allow.a = ['r']", "allow = { a = ['*'], c = ['r'] }");
    b.run_with_config("apply tidegate.toml").unwrap();
    a.command("dead-letters replay b");
    wait_for("all arrives", || b.get("from-c").is_some() && b.command("dump guarded").len() == 1);
}

#[test]
fn the_api_takes_a_new_certificate_without_a_restart_and_keeps_the_old_for_a_broken_one() {
    let mut a = Member::new("a", "");
    for folder in ["old", "new"] {
        outcome(tidegate().args(["certs", "a=db.example,10.0.0.7", "--dir"]).arg(a.path(folder))).unwrap();
    }
    assert_eq!(fs::metadata(a.path("old/a.key")).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(outcome(tidegate().args(["certs", "a", "--dir"]).arg(a.path("old"))).unwrap_err().contains("--renew"));
    assert!(outcome(tidegate().args(["certs", "a", "--renew", "--dir"]).arg(a.path("none"))).is_err());
    a.config += "[tls]\ncert = 'old/a.pem'\nkey = 'old/a.key'\nca = 'old/ca.pem'\n";
    a.start();
    let status = |ca: &str| a.run(&["status", "--ca", &format!("{ca}/ca.pem")]);
    assert!(a.url.starts_with("https://") && status("old").is_ok());
    assert!(status("new").unwrap_err().contains("certificate") && a.run(&["status"]).unwrap_err().contains("--ca"));
    assert!(a.run(&["status", "--url", &a.url.replace("https", "http")]).unwrap_err().contains("try https"));

    fs::copy(a.path("new/a.pem"), a.path("old/a.pem")).unwrap();
    wait_for("the half-done change is reported", || status("old").unwrap().contains("the former certificate stays"));
    fs::copy(a.path("new/a.key"), a.path("old/a.key")).unwrap();
    wait_for("the new one is served", || status("new").is_ok_and(|status| !status.contains("former")));

    outcome(tidegate().args(["certs", "a", "--renew", "--days", "1", "--dir"]).arg(a.path("new"))).unwrap();
    let (_, pem) = x509_parser::pem::parse_x509_pem(&fs::read(a.path("new/a.pem")).unwrap()).unwrap();
    assert!(format!("{:?}", pem.parse_x509().unwrap().subject_alternative_name()).contains("db.example"));
}
