//! The tutorial, run by a shell as it is written. Only the addresses differ, which come from the environment.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;
use crate::readme::{blocks, curl_home};

/// Printed between the commands, to tell their outputs apart.
const SEPARATOR: &str = "=== next command ===";

/// A block of commands, and the block after it that shows what they print.
struct Step<'a> {
    commands: &'a str,
    shown: &'a str,
}

fn steps(markdown: &str) -> Vec<Step<'_>> {
    let mut steps: Vec<Step> = Vec::new();
    for (language, text) in blocks(markdown) {
        match language {
            "sh" => steps.push(Step { commands: text, shown: "" }),
            _ => steps.last_mut().expect("an output follows its commands").shown = text,
        }
    }
    steps
}

/// `…` stands for an id or a number that differs from run to run. A long output is wrapped on the page.
fn matches(shown: &str, printed: &str) -> bool {
    let compact = |text: &str| text.lines().map(str::trim).collect::<String>();
    let (shown, printed) = (compact(shown), compact(printed));
    let mut literals = shown.split('…');
    let Some(mut rest) = literals.next().and_then(|first| printed.strip_prefix(first)) else { return false };
    for literal in literals {
        match rest.split_once(literal) {
            Some((varying, after)) if !varying.contains(['"', ',']) => rest = after,
            _ => return false,
        }
    }
    rest.is_empty()
}

/// A shell in the bed's folder, in which `hvdf` is our binary on the bed's services and free ports.
fn terminal(bed: &Bed, script: &str) -> Launch {
    let wrapper = format!(
        r#"#!/bin/sh
        case $1 in
          dev) set -- "$@" --dir dev ;;
          import) set -- "$@" --url "${{API_URL:?}}" ;;
        esac
        exec "{}" "$@""#,
        env!("CARGO_BIN_EXE_hvdf")
    );
    let wrapper = bed.file("hvdf", wrapper);
    std::fs::set_permissions(&wrapper, std::fs::Permissions::from_mode(0o755)).unwrap();
    Launch::new(&["-ec", &format!("cd \"$FOLDER\"; PATH=\"$FOLDER:$PATH\"\n{script}")])
        .program("/bin/sh")
        .env("FOLDER", wrapper.parent().unwrap())
        .env("HVDF_HTTP__PORT", "0")
        .env("HVDF_HTTP__ADMIN_PORT", "0")
        .env("HVDF_KAFKA__BROKERS", &bed.services.brokers)
        .env("HVDF_KAFKA__TOPIC_PREFIX", &bed.prefix)
        .env("HVDF_MONGODB__DEFAULT_DATABASE_URI", bed.metadata_uri())
}

#[test]
fn the_commands_print_what_the_tutorial_shows() {
    // The tutorial names its feed, so it gets a MongoDB of its own.
    let bed = Bed::on(Services::new().with_mongo(&[]));
    let steps = steps(include_str!("../../docs/tutorial.md"));
    let (first, rest) = steps.split_first().unwrap();
    assert!(rest.len() >= 10);

    let dev = terminal(&bed, first.commands).start();
    dev.await_ready();
    let script = rest.iter().map(|step| step.commands).collect::<Vec<_>>().join(&format!("echo '{SEPARATOR}'\n"));
    let shell = terminal(&bed, &script).env("CURL_HOME", curl_home(&bed, &dev)).env("API_URL", &dev.url).spawn();
    let status = shell.wait(DEADLINE * 2);
    assert!(status.is_some_and(|status| status.success()), "the shell ended with {status:?}");

    let log = shell.log();
    assert_eq!(log.split(SEPARATOR).count(), rest.len());
    for (Step { commands, shown }, printed) in rest.iter().zip(log.split(SEPARATOR)) {
        assert!(matches(shown, printed), "{commands}\nprinted {printed}");
    }
}
