//! Installs into the user's cache folder. An installation is there whole or not at all, and of several processes
//! that want it at once, one does the work.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use crate::Process;

const DOWNLOAD_TIMEOUT: Duration = Duration::from_secs(30 * 60);
const APT_ADVICE: &str = "This needs Debian or a system like it, with current package lists: `apt-get update`.";

/// The files of a Debian package, unpacked. Nothing of it is set up or started.
#[derive(Debug)]
#[non_exhaustive]
pub struct DebianPackage {
    /// The folder that stands for `/`.
    pub root: PathBuf,
    /// Debian's version of it, such as `1.2.3-1`.
    pub version: String,
}

/// The system's version of the package `name`, without its dependencies, downloaded if need be.
pub fn debian_package(name: &str) -> Result<DebianPackage> {
    let dir = cached(&format!("debian-{name}"), |dir| {
        run_tool(Command::new("apt-get").args(["download", name]), dir, APT_ADVICE)?;
        let mut paths = fs::read_dir(dir)?.flatten().map(|entry| entry.path());
        let archive = paths.find(|path| path.extension() == Some("deb".as_ref())).context("apt-get gave no package")?;
        run_tool(Command::new("dpkg-deb").arg("--raw-extract").arg(&archive).arg("root"), dir, APT_ADVICE)?;
        Ok(fs::remove_file(archive)?)
    })?;
    let root = dir.join("root");
    let control = fs::read_to_string(root.join("DEBIAN/control"))?;
    let version = control.lines().find_map(|line| line.strip_prefix("Version: "));
    Ok(DebianPackage { version: version.with_context(|| format!("{name} has no version"))?.to_owned(), root })
}

/// The cache's folder `name`, which `fill` fills if it is not there yet.
pub(crate) fn cached(name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let cache = dirs::cache_dir().context("there is no cache folder: set HOME or XDG_CACHE_HOME")?.join("hvdf");
    install_once(&cache, name, fill).with_context(|| format!("cannot install {name} into {}", cache.display()))
}

fn install_once(cache: &Path, name: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let target = cache.join(name);
    if target.is_dir() {
        return Ok(target);
    }
    fs::create_dir_all(cache)?;
    let lock = File::create(cache.join(format!("{name}.lock")))?;
    lock.lock()?;
    if !target.is_dir() {
        eprintln!("Installing {name} into {} (once)", cache.display());
        let partial = cache.join(format!("{name}.partial"));
        if partial.exists() {
            fs::remove_dir_all(&partial)?;
        }
        fs::create_dir(&partial)?;
        fill(&partial)?;
        fs::rename(&partial, &target)?;
    }
    Ok(target)
}

/// Runs a tool to its end in `dir`. `advice` tells the user how to get the tool.
pub(crate) fn run_tool(command: &mut Command, dir: &Path, advice: &str) -> Result<()> {
    let tool = command.get_program().to_string_lossy().into_owned();
    let mut process = match Process::spawn(command.current_dir(dir), &dir.join("setup.log")) {
        Err(error) if error.kind() == ErrorKind::NotFound => bail!("`{tool}` is not on PATH. {advice}"),
        spawned => spawned.with_context(|| format!("cannot run `{tool}`"))?,
    };
    match process.wait(DOWNLOAD_TIMEOUT) {
        Some(status) if status.success() => Ok(()),
        Some(status) => bail!("`{tool}` failed ({status}):\n{}\n{advice}", process.log_tail(15)),
        None => bail!("`{tool}` did not end within {DOWNLOAD_TIMEOUT:?}:\n{}", process.log_tail(15)),
    }
}

/// The major version in what `program flag` prints, or `None` where the program does not run.
pub(crate) fn major_version(program: &Path, flag: &str) -> Option<u32> {
    let output = Command::new(program).arg(flag).output().ok().filter(|output| output.status.success())?;
    parse_major_version(&String::from_utf8_lossy(&[output.stdout, output.stderr].concat()))
}

fn parse_major_version(text: &str) -> Option<u32> {
    let (_, rest) = text.split_once(" version ")?;
    rest.split(|c: char| !c.is_ascii_digit()).find(|digits| !digits.is_empty())?.parse().ok()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    #[test]
    fn a_broken_download_leaves_no_installation_and_no_trace_in_the_next() {
        let cache = tempfile::tempdir().unwrap();
        let broken = install_once(cache.path(), "tool", |dir| {
            fs::write(dir.join("half"), "")?;
            bail!("the connection broke")
        });
        assert!(broken.is_err() && !cache.path().join("tool").exists());
        let dir = install_once(cache.path(), "tool", |dir| Ok(fs::write(dir.join("whole"), "")?)).unwrap();
        assert!(dir.join("whole").exists() && !dir.join("half").exists());
    }

    #[test]
    fn starts_at_the_same_time_install_once() {
        let cache = tempfile::tempdir().unwrap();
        let fills = AtomicUsize::new(0);
        let fill = |dir: &Path| {
            fills.fetch_add(1, Ordering::Relaxed);
            std::thread::sleep(Duration::from_millis(50));
            Ok(fs::write(dir.join("whole"), "")?)
        };
        std::thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert!(install_once(cache.path(), "tool", fill).unwrap().join("whole").exists()));
            }
        });
        assert_eq!(fills.into_inner(), 1);
    }

    #[test]
    fn a_missing_tool_gets_advice() {
        let dir = tempfile::tempdir().unwrap();
        let error = run_tool(&mut Command::new("no-such-tool"), dir.path(), "Install it.").unwrap_err();
        assert_eq!(error.to_string(), "`no-such-tool` is not on PATH. Install it.");
    }

    #[test]
    fn versions_are_read_as_the_programs_print_them() {
        assert_eq!(parse_major_version("Picked up X: -Xmx1g\nopenjdk version \"17.0.15\" 2025-04-15"), Some(17));
        assert_eq!(parse_major_version("java version \"1.8.0_402\""), Some(1));
        assert_eq!(parse_major_version("db version v8.0.4\nBuild Info: {}"), Some(8));
        assert_eq!(parse_major_version("Unable to locate a Java Runtime."), None);
    }
}
