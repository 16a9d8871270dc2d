//! The README's examples, run by a shell as they are written, and the manual's links.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::harness::*;

/// The language and the text of each fenced block.
pub(crate) fn blocks(markdown: &str) -> Vec<(&str, &str)> {
    markdown.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap()).collect()
}

/// `…` stands for the digits of an id that differ from run to run.
fn matches(shown: &str, printed: &str) -> bool {
    match shown.split_once('…') {
        None => shown == printed,
        Some((start, rest)) => {
            printed.strip_prefix(start).and_then(|id| id.get(12..)).is_some_and(|p| matches(rest, p))
        }
    }
}

/// A folder for `CURL_HOME`, which makes curl quiet and sends the manual's requests for port 8080 to `server`.
pub(crate) fn curl_home(bed: &Bed, server: &Http) -> PathBuf {
    let settings = format!("connect-to = 127.0.0.1:8080:{}\nnoproxy = *\nsilent\nshow-error\n", server.address());
    bed.file(".curlrc", settings).parent().unwrap().to_owned()
}

#[test]
fn the_examples_print_what_the_readme_shows() {
    // The examples name their feeds, so they get a MongoDB of their own.
    let bed = Bed::on(Services::new().with_mongo(&[]));
    let server = bed.server();
    let curl_home = curl_home(&bed, &server);

    let readme = include_str!("../../README.md");
    let examples = blocks(readme.split("\n## ").find(|section| section.starts_with("Try it")).unwrap());
    assert!(examples.len() >= 8);
    for example in examples.chunks(2) {
        let [("sh", script), ("json", shown)] = example else { panic!("not a command and its answer: {example:?}") };
        let output = Command::new("sh").args(["-ec", script]).env("CURL_HOME", &curl_home).output().unwrap();
        let printed = String::from_utf8(output.stdout).unwrap();
        assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
        assert!(matches(shown.trim(), printed.trim()), "{script}\nprinted {printed}");
    }
}

fn anchors(markdown: &str) -> Vec<String> {
    let headings =
        markdown.lines().filter(|line| line.starts_with('#')).map(|line| line.trim_start_matches(['#', ' ']));
    let kept = |letter: &char| letter.is_alphanumeric() || matches!(letter, ' ' | '-' | '_');
    headings.map(|heading| heading.chars().filter(kept).collect::<String>().replace(' ', "-").to_lowercase()).collect()
}

#[test]
fn every_link_within_the_manual_leads_somewhere() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut broken = Vec::new();
    for page in docs.filter(|path| path.extension().is_some_and(|end| end == "md")).chain([root.join("README.md")]) {
        let text = std::fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor = || anchors(&std::fs::read_to_string(&target).unwrap()).iter().any(|known| known == anchor);
            if !target.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}
