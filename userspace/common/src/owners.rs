// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How a volume's users and groups appear on this host, and the maps in `/etc/ficus/owners`.

use std::ffi::OsString;
use std::fmt;
use std::path::Path;
use std::str::FromStr;

use anyhow::{bail, ensure, Context, Error, Result};

use crate::accounts::{Accounts, Class};
use crate::escape::escape;
use crate::name::Name;
use crate::table::{self, Entry, Table};
use crate::text::show;

const SYNTAX: &str = "VOLUME user|group THEIRS=OURS";
const ROOT: u32 = 0;
const NOBODY: u32 = 65534;

/// A user or a group.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Owner {
    Named(String),
    /// An id that has no name.
    Numbered(u32),
}

impl Owner {
    /// Takes any name that an account may have here, though not every such name can travel.
    pub fn local(text: &str) -> Result<Self> {
        ensure!(!text.is_empty(), "a name or number is missing");
        if !text.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(Self::Named(text.to_owned()));
        }
        // The greatest number means "no id" to the kernel.
        let id = text.parse().ok().filter(|id| *id < u32::MAX);
        id.map(Self::Numbered).with_context(|| format!("{text} is too large for an id"))
    }

    /// Its id here, with no regard to maps.
    pub fn id(&self, class: Class, accounts: &impl Accounts) -> Result<Option<u32>> {
        match self {
            Self::Named(name) => accounts.id(class, name),
            Self::Numbered(id) => Ok(Some(*id)),
        }
    }

    fn is_root(&self) -> bool {
        *self == Self::Numbered(ROOT) || *self == Self::Named("root".into())
    }
}

/// As a volume has it.
impl FromStr for Owner {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_plain = |c: char| c.is_ascii_graphic() && !"=:\\".contains(c);
        ensure!(
            text.len() <= 64 && text.chars().all(is_plain),
            "'{}' cannot be an owner in a volume; use a number, or up to 64 ASCII characters \
             with no space, =, : or backslash",
            show(text)
        );
        Self::local(text)
    }
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named(name) => f.write_str(name),
            Self::Numbered(id) => id.fmt(f),
        }
    }
}

/// `THEIRS=OURS`, or `THEIRS=` for no map.
#[derive(Clone, Debug)]
pub struct Assignment {
    pub theirs: Owner,
    pub ours: Option<Owner>,
}

impl FromStr for Assignment {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some((theirs, ours)) = text.split_once('=').filter(|(_, ours)| !ours.contains('='))
        else {
            bail!("'{}' is not one THEIRS=OURS", show(text))
        };
        let (theirs, ours): (Owner, _) = (theirs.trim().parse()?, ours.trim());
        let ours = (!ours.is_empty()).then(|| Owner::local(ours)).transpose()?;
        ensure!(
            !theirs.is_root() && theirs != Owner::Numbered(NOBODY),
            "{theirs} always stands for itself, and cannot be mapped"
        );
        ensure!(!ours.as_ref().is_some_and(Owner::is_root), "no other owner can be mapped to root");
        Ok(Self { theirs, ours })
    }
}

/// One user or group of one volume.
#[derive(Clone, Debug, PartialEq)]
pub struct VolumeOwner {
    pub volume: Name,
    pub class: Class,
    pub owner: Owner,
}

impl fmt::Display for VolumeOwner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the {} {} of {}", self.class, self.owner, self.volume)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Map {
    pub theirs: VolumeOwner,
    pub ours: Owner,
}

impl Map {
    fn is_for(&self, volume: &Name, class: Class) -> bool {
        self.theirs.volume == *volume && self.theirs.class == class
    }

    /// `None` if the account is missing, or is root under another name.
    fn id(&self, accounts: &impl Accounts) -> Result<Option<u32>> {
        Ok(self.ours.id(self.theirs.class, accounts)?.filter(|id| *id != ROOT))
    }
}

impl Entry for Map {
    type Name = VolumeOwner;
    const PATH: &'static str = "/etc/ficus/owners";
    const HEADING: &'static str = "# VOLUME user|group THEIRS=OURS";

    fn parse(fields: &[OsString]) -> Result<Self> {
        let fields: Option<Vec<_>> = fields.iter().map(|field| field.to_str()).collect();
        let fields = fields.context("it is not UTF-8; save the file as UTF-8")?;
        let [volume, class, _, ..] = fields[..] else {
            bail!("there are too few fields; write {SYNTAX}")
        };
        let (volume, class) = (volume.parse()?, class.parse()?);
        // There may be spaces round the sign.
        let Assignment { theirs: owner, ours } = fields[2..].join(" ").parse()?;
        let ours = ours.with_context(|| format!("nothing follows the =; write {SYNTAX}"))?;
        Ok(Self { theirs: VolumeOwner { volume, class, owner }, ours })
    }

    fn format(&self) -> String {
        let VolumeOwner { volume, class, owner } = &self.theirs;
        format!("{volume} {class} {}", escape(format!("{owner}={}", self.ours).as_bytes()))
    }

    fn name(&self) -> &VolumeOwner {
        &self.theirs
    }
}

pub type Maps = Table<Map>;

impl Maps {
    /// The maps in force, and the fault of each line that is passed over.
    pub fn load_good_lines() -> Result<(Self, Vec<Error>)> {
        Self::parse_good_lines(&table::read(Path::new(Map::PATH))?)
    }

    /// The id that a volume's owner has here, unless this host lacks the account.
    pub fn id_of(&self, theirs: &VolumeOwner, accounts: &impl Accounts) -> Result<Option<u32>> {
        match self.get(theirs) {
            Some(map) => map.id(accounts),
            None => theirs.owner.id(theirs.class, accounts),
        }
    }

    /// What this host's `id` is called in a volume. Of several maps that lead to it, the first counts.
    pub fn owner_of(
        &self,
        volume: &Name,
        class: Class,
        id: u32,
        accounts: &impl Accounts,
    ) -> Result<Owner> {
        for map in self.entries().filter(|map| map.is_for(volume, class)) {
            if map.id(accounts)? == Some(id) {
                return Ok(map.theirs.owner.clone());
            }
        }
        let is_mapped = |owner: &Owner| {
            self.get(&VolumeOwner { volume: volume.clone(), class, owner: owner.clone() }).is_some()
        };
        Ok(match accounts.name(class, id)?.and_then(|name| name.parse().ok()) {
            Some(owner @ Owner::Named(_)) if !is_mapped(&owner) => owner,
            _ => Owner::Numbered(id),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const USERS: [(&str, u32); 6] =
        [("ann", 1), ("bob", 2), ("cy", 3), (r"AD\di", 4), ("77", 5), ("toor", 0)];

    /// It has those users, and cannot say what groups it has.
    struct Few;

    impl Accounts for Few {
        fn id(&self, class: Class, name: &str) -> Result<Option<u32>> {
            ensure!(class == Class::User);
            Ok(USERS.iter().find(|it| it.0 == name).map(|it| it.1))
        }

        fn name(&self, class: Class, id: u32) -> Result<Option<String>> {
            ensure!(class == Class::User);
            Ok(USERS.iter().find(|it| it.1 == id).map(|it| it.0.to_owned()))
        }
    }

    fn theirs(class: Class, owner: &str) -> VolumeOwner {
        VolumeOwner { volume: "vol".parse().unwrap(), class, owner: owner.parse().unwrap() }
    }

    fn maps() -> Maps {
        let text = "\u{feff}# mine\r\nvol\tuser ann = bob # her login here\r\nother user cy=9\r\n\
                    vol user 500=8\nvol user cy=gone\nvol User eve=toor";
        Maps::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn an_owner_is_found_by_its_map_and_else_by_its_name() {
        let id = |owner| maps().id_of(&theirs(Class::User, owner), &Few).unwrap();
        assert_eq!(["ann", "bob", "500", "6"].map(id), [2, 2, 8, 6].map(Some));
        assert_eq!(["cy", "eve", "nemo"].map(id), [None; 3]);
    }

    #[test]
    fn an_id_goes_by_its_number_if_its_name_cannot_travel_or_means_another() {
        let owner = |volume: &str, id| {
            maps().owner_of(&volume.parse().unwrap(), Class::User, id, &Few).unwrap().to_string()
        };
        assert_eq!(
            [1, 2, 4, 5, 6, 8].map(|id| owner("vol", id)),
            ["1", "ann", "4", "5", "6", "500"]
        );
        assert_eq!(owner("other", 1), "ann");
    }

    #[test]
    fn a_directory_that_fails_is_not_taken_to_lack_the_account() {
        let staff = theirs(Class::Group, "staff");
        assert!(maps().id_of(&staff, &Few).is_err());
        assert!(maps().owner_of(&staff.volume, Class::Group, 1, &Few).is_err());
    }

    #[test]
    fn a_bad_line_is_named_and_holds_up_no_other() {
        for (line, cause) in [
            ("vol ann=bob", "too few"),
            ("vol users cy=di", "neither user nor group"),
            ("vol user cy di", "not one THEIRS=OURS"),
            ("vol user cy=di eve=fay", "not one THEIRS=OURS"),
            ("vol user cy=", "nothing follows"),
            ("vol user =di", "is missing"),
            ("vol user c:y=di", "cannot be an owner"),
            ("vol user cy=4294967295", "too large"),
            ("vol user root=di", "stands for itself"),
            ("vol group 065534=di", "stands for itself"),
            ("vol user cy=0", "mapped to root"),
            ("vol user ann=di", "listed twice"),
        ] {
            let text = format!("vol user ann=bob\n{line}\nvol group ann=bob\n");
            let (maps, faults) = Maps::parse_good_lines(text.as_bytes()).unwrap();
            let [fault] = &faults[..] else { panic!("{line}: {faults:?}") };
            let fault = format!("{fault:#}");
            assert!(fault.starts_with("/etc/ficus/owners:2: ") && fault.contains(cause), "{fault}");
            assert_eq!((maps.entries().count(), maps.to_bytes()), (2, text.into_bytes()));
        }
    }

    #[test]
    fn any_local_name_is_written_so_that_it_reads_back() {
        let map =
            Map { theirs: theirs(Class::User, "#a"), ours: Owner::local(r"AD\d é").unwrap() };
        assert!(Maps::parse(map.format().as_bytes()).unwrap().entries().eq([&map]));
    }
}
