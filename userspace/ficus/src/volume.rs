// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus volume`.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;

use anyhow::{ensure, Context, Result};
use ficus_common::control::{self, Access, Errno};
use ficus_common::edit::Editor;
use ficus_common::name::Name;
use ficus_common::peers::Peers;
use ficus_common::rate::{Limits, Rate};
use ficus_common::report::{self, Attached, Share};
use ficus_common::runtime::Holds;
use ficus_common::text::show;
use ficus_common::voltab::Voltab;
use serde_json::{json, Value};

use crate::progress::{self, Goal};
use crate::{deputy, host, output, peer, store};

pub fn create(name: &Name, dir: &Path) -> Result<()> {
    let create = || store::establish(name, dir, control::create);
    progress::during("creating", name, Goal::Adopted(dir), create)
        .with_context(|| format!("cannot create {name}"))
}

pub fn share(name: &Name, hosts: &[Name], access: Access, root: bool) -> Result<()> {
    // The daemon holds this while it follows a host to a new key.
    let editor = Editor::lock()?;
    let (peers, shares) = (Peers::load()?, report::shares()?);
    let key_of = |host: &Name| {
        // A host that has a grant can have it changed, though it is not in the peers file.
        let mut own = shares.iter().filter(|it| it.volume == *name && it.host == *host);
        match (peers.get(host), own.next(), own.next()) {
            (None, Some(only), None) => Ok(&only.key),
            _ => peer::find(&peers, host).map(|peer| &peer.key),
        }
    };
    // All are looked up first, so that a misspelt host changes nothing.
    let keys: Vec<_> = hosts.iter().map(key_of).collect::<Result<_>>()?;
    hosts.iter().zip(keys).try_for_each(|(host, key)| {
        control::share(name, host, key, access, root)
            .with_context(|| format!("cannot share {name} with {host}"))?;
        let replaced = shares.iter().find(|it| it.volume == *name && it.key == *key);
        peer::remember(&editor, replaced.cloned().as_slice(), access, root)
    })
}

/// Keys come from the volume's own grants: a host may have been re-keyed, or never a peer here.
pub fn unshare(name: &Name, hosts: &[Name]) -> Result<()> {
    ensure!(is_attached(name)?, "{name} is not attached; see `ficus volume list`");
    let editor = Editor::lock()?;
    let mut shares = report::shares()?;
    shares.retain(|share| share.volume == *name && hosts.contains(&share.host));
    for host in hosts {
        let shared = shares.iter().any(|share| share.host == *host);
        ensure!(shared, "{name} is not shared with {host}; see `ficus volume list`");
    }
    shares.iter().try_for_each(|share| {
        control::withdraw(share)
            .with_context(|| format!("cannot withdraw {name} from {}", share.host))?;
        peer::remember(&editor, std::slice::from_ref(share), Access::None, false)
    })
}

pub fn is_attached(name: &Name) -> Result<bool> {
    Ok(report::volumes()?.iter().any(|row| row.name == *name))
}

pub fn attach(name: &Name) -> Result<()> {
    if is_attached(name)? {
        return Ok(());
    }
    let voltab = Voltab::load()?;
    let volume = voltab.get(name).with_context(|| {
        format!(
            "there is no volume {name} in /etc/voltab; see `ficus volume list`, or make it with \
             `ficus volume create` or `ficus replica add`"
        )
    })?;
    host::identify()?;
    control::attach(volume).with_context(|| format!("cannot attach {name}"))?;
    Holds::open()?.remove(name)
}

pub fn detach(name: &Name) -> Result<()> {
    let attached = is_attached(name)?;
    ensure!(
        attached || Voltab::load()?.get(name).is_some(),
        "there is no volume {name} on this host; see `ficus volume list`"
    );
    // The hold comes first, or the daemon could attach the volume again in between.
    let holds = Holds::open()?;
    holds.add(name)?;
    deputy::start();
    match control::detach(name) {
        Err(error) if attached => {
            holds.remove(name)?;
            let busy = control::errno(&error) == Some(Errno::EBUSY);
            let advice = "`findmnt -t ficus,ficus_phys` lists the mounts";
            let error = if busy { output::advise(error, advice) } else { error };
            Err(error.context(format!("cannot detach {name}")))
        }
        // If it was not attached, the command only served to undo an attach that raced the hold.
        _ => Ok(()),
    }
}

pub fn limit(name: &Name, send: Option<Rate>, receive: Option<Rate>, json: bool) -> Result<()> {
    let editor = send.or(receive).map(|_| Editor::lock()).transpose()?;
    let mut voltab = Voltab::load()?;
    let listed = voltab.get(name).cloned();
    let mut volume = listed.with_context(|| {
        format!("there is no volume {name} in /etc/voltab; see `ficus volume list`")
    })?;
    let old = volume.limits;
    let Some(editor) = editor else {
        if json {
            return output::json(&json!({"send": old.send.0, "receive": old.receive.0}));
        }
        return output::line(&format!("send={} receive={}", old.send, old.receive));
    };
    volume.limits =
        Limits { send: send.unwrap_or(old.send), receive: receive.unwrap_or(old.receive) };
    voltab.set(volume.clone())?;
    editor.stage(&voltab)?.commit()?;
    if is_attached(name)? {
        control::limit(&volume).with_context(|| format!("cannot limit {name}"))?;
    }
    Ok(())
}

pub fn attach_all() -> Result<()> {
    let voltab = Voltab::load()?;
    output::each(voltab.entries().filter(|volume| volume.auto).map(|volume| &volume.name), attach)
}

pub fn detach_all() -> Result<()> {
    output::each(report::volumes()?.iter().map(|row| &row.name), detach)
}

pub fn ignore(name: &Name, patterns: &[OsString], active: bool) -> Result<()> {
    output::each(patterns.iter(), |pattern| {
        ensure!(!pattern.is_empty(), "a pattern cannot be empty");
        control::ignore(name, pattern, active)
            .with_context(|| format!("cannot change the patterns of {name}"))
    })
}

pub fn list_patterns(name: &Name, json: bool) -> Result<()> {
    ensure!(is_attached(name)?, "{name} is not attached; see `ficus volume list`");
    let patterns = report::ignored()?.into_iter().filter(|(volume, _)| volume == name);
    if json {
        let items = patterns.map(|(_, pattern)| {
            let mut item = json!({});
            output::set_path(&mut item, "pattern", &pattern);
            item
        });
        return output::json(&items.collect());
    }
    patterns.into_iter().try_for_each(|(_, pattern)| output::line(&show(&pattern)))
}

struct Listed<'a> {
    name: &'a Name,
    store: &'a Path,
    attached: Option<&'a Attached>,
    shares: Vec<&'a Share>,
}

impl Listed<'_> {
    fn to_json(&self) -> Value {
        let shares = self.shares.iter().map(|share| {
            json!({"host": share.host.as_str(), "key": share.key.as_str(), "access": share.access, "root_squash": share.root_squash})
        });
        let mut item = json!({
            "name": self.name.as_str(),
            "attached": self.attached.is_some(),
            "id": self.attached.map(|row| &row.id),
            "access": self.attached.map(|row| &row.access),
            "mounts": self.attached.map_or(0, |row| row.mounts),
            "shares": shares.collect::<Value>(),
        });
        output::set_path(&mut item, "store", self.store);
        item
    }

    fn to_row(&self) -> [String; 4] {
        let state = match self.attached {
            None => "detached",
            Some(row) if row.mounts > 0 => "mounted",
            Some(_) => "attached",
        };
        let shares = self.shares.iter().map(|share| format!("{}({})", share.host, share.access));
        let shares = shares.reduce(|all, next| all + "," + &next).unwrap_or("-".to_owned());
        [self.name.to_string(), state.to_owned(), show(self.store), shares]
    }
}

pub fn list(json: bool) -> Result<()> {
    let voltab = Voltab::load()?;
    let (attached, shares) = if control::module_is_loaded() {
        (report::volumes()?, report::shares()?)
    } else {
        Default::default()
    };
    let configured = voltab.entries().map(|volume| &volume.name);
    let names: BTreeSet<_> = configured.chain(attached.iter().map(|row| &row.name)).collect();
    let volumes = names.into_iter().filter_map(|name| {
        let attached = attached.iter().find(|row| row.name == *name);
        let store = attached.map(|row| &row.store).or(voltab.get(name).map(|line| &line.store))?;
        let shares = shares.iter().filter(|share| share.volume == *name).collect();
        Some(Listed { name, store, attached, shares })
    });
    if json {
        output::json(&volumes.map(|volume| volume.to_json()).collect())
    } else {
        let rows = volumes.map(|volume| volume.to_row()).collect();
        output::table(["NAME", "STATE", "STORE", "SHARED WITH"], rows)
    }
}
