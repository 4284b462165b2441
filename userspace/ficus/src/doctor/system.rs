// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kernel, the module, the mount helper, the key and the daemon.

use std::fs;
use std::path::Path;

use anyhow::{bail, ensure, Result};
use ficus_common::control;
use ficus_common::identity::{host_name, HostKey, KEY_PATH};
use ficus_common::report;
use ficus_common::system::command;
use ficus_trust::listening::Listening;

use super::{fine, warning, Findings, Verdict};

const SERIES: [&str; 2] = ["7.2", "7.3"];

pub fn examine(findings: &mut Findings) {
    findings.add("kernel", kernel());
    findings.add("module", module());
    if let Some(release) = newest_kernel() {
        findings.add("next boot", next_boot(&release));
    }
    findings.add("kernel TLS", kernel_tls());
    findings.add("mount helper", mount_helper());
    findings.add("host", identity());
    findings
        .add("daemon", Listening::load().and_then(|it| fine(format!("listens on {}", it.socket))));
}

fn kernel() -> Result<Verdict> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let release = release.trim();
    if control::module_is_loaded() {
        return fine(release);
    }
    judge_kernel(release, fs::read_to_string(format!("/boot/config-{release}")).ok().as_deref())
}

fn judge_kernel(release: &str, configuration: Option<&str>) -> Result<Verdict> {
    let cure = format!(
        "install linux-image-amd64 ({}) from trixie-backports, and reboot",
        SERIES.join(" or ")
    );
    let is_supported = SERIES.iter().any(|series| release.starts_with(&format!("{series}.")));
    ensure!(is_supported, "{release} is not supported; {cure}");
    let has_rust = configuration.is_none_or(|it| it.lines().any(|line| line == "CONFIG_RUST=y"));
    ensure!(has_rust, "{release} was built without CONFIG_RUST; {cure}");
    fine(release)
}

fn modprobe_finds(arguments: &[&str]) -> bool {
    let probe = command("modprobe").args(["--dry-run", "--quiet"]).args(arguments).output();
    probe.is_ok_and(|done| done.status.success())
}

const HOW_TO_BUILD: &str = "`dpkg-reconfigure ficus-dkms` builds it or says what is missing";

/// Fails with the reason, if the running kernel has no module.
pub fn check_module_is_installed() -> Result<()> {
    if !modprobe_finds(&["ficus"]) {
        let (_, release) = kernel()?;
        bail!("it is not installed for Linux {release}; boot the previous kernel, or install it: {HOW_TO_BUILD}");
    }
    Ok(())
}

/// Boot loaders start the newest by default.
fn newest_kernel() -> Option<String> {
    let names =
        fs::read_dir("/boot").ok()?.filter_map(|it| it.ok()?.file_name().into_string().ok());
    newest(names.filter_map(|name| Some(name.strip_prefix("vmlinuz-")?.to_owned())))
}

fn newest(releases: impl Iterator<Item = String>) -> Option<String> {
    releases.max_by_key(|release| {
        let numbers = release.split(|c: char| !c.is_ascii_digit());
        numbers.filter_map(|number| number.parse().ok()).collect::<Vec<u64>>()
    })
}

fn next_boot(release: &str) -> Result<Verdict> {
    ensure!(
        modprobe_finds(&["--set-version", release, "ficus"]),
        "the newest kernel, {release}, has no module; {HOW_TO_BUILD}"
    );
    fine(format!("{release} has the module"))
}

fn module() -> Result<Verdict> {
    if control::module_is_loaded() {
        return report::volumes().and_then(|_| fine("loaded"));
    }
    check_module_is_installed()?;
    let lockdown = fs::read_to_string("/sys/kernel/security/lockdown");
    if lockdown.is_ok_and(|modes| !modes.contains("[none]")) {
        bail!("it is not loaded; run `modprobe ficus`, and if Secure Boot refuses it, enrol its key with mokutil")
    }
    bail!("it is not loaded; run `modprobe ficus`")
}

fn kernel_tls() -> Result<Verdict> {
    let offered = fs::read_to_string("/proc/sys/net/ipv4/tcp_available_ulp").unwrap_or_default();
    ensure!(
        offered.split_whitespace().any(|name| name == "tls") || modprobe_finds(&["tls"]),
        "the kernel lacks it, so no peer can connect; use one that has CONFIG_TLS"
    );
    fine("available")
}

fn mount_helper() -> Result<Verdict> {
    match ["/sbin/mount.ficus", "/usr/sbin/mount.ficus"].iter().find(|it| Path::new(it).exists()) {
        Some(path) => fine(*path),
        None => warning(
            "a mount will not load the module or attach a volume; link /sbin/mount.ficus to ficus",
        ),
    }
}

fn identity() -> Result<Verdict> {
    let name = host_name()?;
    if !Path::new(KEY_PATH).exists() {
        return fine(format!("{name}, which will make its key when it first needs one"));
    }
    let key = HostKey::load()?.key();
    if name.as_str() == "localhost" {
        return warning("peers cannot tell hosts called localhost apart; name it with hostnamectl");
    }
    fine(format!("{name}, with key {key}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernels_are_ordered_by_their_numbers() {
        let releases = ["7.3.8+deb13-amd64", "7.3.10+deb13-amd64", "6.12.122+deb13-amd64"];
        assert_eq!(newest(releases.map(String::from).into_iter()).unwrap(), releases[1]);
    }

    #[test]
    fn a_kernel_needs_the_right_series_and_rust() {
        let complaint = |release, text| judge_kernel(release, text).err().map(|it| it.to_string());
        assert_eq!(complaint("7.3.4+deb13-amd64", Some("CONFIG_X=y\nCONFIG_RUST=y\n")), None);
        assert_eq!(complaint("7.2.12+deb13-amd64", None), None);
        for release in ["7.30.1", "7.1.13"] {
            assert!(complaint(release, None).unwrap().contains("not supported"));
        }
        assert!(complaint("7.3.4", Some("CONFIG_RUSTC_VERSION=1"))
            .unwrap()
            .contains("CONFIG_RUST"));
    }
}
