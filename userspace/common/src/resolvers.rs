// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `/etc/ficus/resolvers`: which conflicts this host settles by itself, and how.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use anyhow::{anyhow, bail, ensure, Context, Result};
use glob::{MatchOptions, Pattern};

use crate::name::Name;
use crate::table;
use crate::text::show;

pub const PATH: &str = "/etc/ficus/resolvers";
const SYNTAX: &str = "VOLUME PATTERN [timeout=SECONDS] RESOLVER";
const SPACES: &str = "write a space as \\040, with no quotes";
const DEFAULT_SECONDS: u64 = 30;
const MOST_SECONDS: u64 = 3600;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Resolver {
    Newest,
    Union,
    Command { program: PathBuf, arguments: Vec<OsString> },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Rule {
    /// `None` stands for every volume.
    pub volume: Option<Name>,
    pub pattern: Pattern,
    pub limit: Duration,
    pub resolver: Resolver,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rules(pub Vec<Rule>);

impl Resolver {
    fn parse(fields: &[OsString]) -> Result<Self> {
        let Some((first, rest)) = fields.split_first() else {
            bail!("there is no resolver; write {SYNTAX}");
        };
        let built_in = match first.to_str() {
            Some("newest") => Self::Newest,
            Some("union") => Self::Union,
            _ if Path::new(first).is_absolute() => {
                return Ok(Self::Command { program: first.into(), arguments: rest.to_vec() });
            }
            _ => bail!(
                "'{}' is not a resolver; use newest, union or a program's absolute path, and {SPACES}",
                show(first)
            ),
        };
        ensure!(rest.is_empty(), "{} takes no arguments; write {SYNTAX}", show(first));
        Ok(built_in)
    }

    pub fn name(&self) -> String {
        match self {
            Self::Newest => "newest".to_owned(),
            Self::Union => "union".to_owned(),
            Self::Command { program, .. } => show(program),
        }
    }
}

/// Habits from the shell would give a rule that silently matches nothing, so they are refused.
fn parse_pattern(field: &OsStr) -> Result<Pattern> {
    let bad = |cause: &str| anyhow!("'{}' is not a pattern: {cause}", show(field));
    let text = field.to_str().ok_or_else(|| bad("it is not UTF-8; save the file as UTF-8"))?;
    if text.starts_with(['"', '\'', '“', '‘']) {
        return Err(bad(SPACES));
    } else if text.ends_with('/') {
        return Err(bad("write DIR/** for all that is in a directory"));
    } else if text.split('/').any(|name| matches!(name, "." | "..")) || text.contains("//") {
        return Err(bad("give the path from the volume's root, with no . or .. or //"));
    } else if text.replace("[{]", "").contains('{') {
        return Err(bad("give each alternative a line, or write [{] for a brace"));
    }
    let root = if text.contains('/') && !text.starts_with('/') { "/" } else { "" };
    Pattern::new(&format!("{root}{text}")).map_err(|error| bad(error.msg))
}

fn parse_seconds(text: &str) -> Result<u64> {
    text.parse().ok().filter(|seconds| (1..=MOST_SECONDS).contains(seconds)).with_context(|| {
        format!("'{}' is not a timeout; give whole seconds from 1 to {MOST_SECONDS}", show(text))
    })
}

impl Rule {
    fn parse(fields: &[OsString]) -> Result<Self> {
        let [volume, pattern, third, rest @ ..] = fields else {
            bail!("there are too few fields; write {SYNTAX}, with spaces or tabs between");
        };
        let volume = (volume != "*").then(|| volume.to_string_lossy().parse()).transpose()?;
        let pattern = parse_pattern(pattern)?;
        let (seconds, resolver) = match third.to_string_lossy().strip_prefix("timeout=") {
            Some(seconds) => (parse_seconds(seconds)?, rest),
            None => (DEFAULT_SECONDS, &fields[2..]),
        };
        let resolver = Resolver::parse(resolver)?;
        Ok(Self { volume, pattern, limit: Duration::from_secs(seconds), resolver })
    }

    fn covers(&self, volume: &Name) -> bool {
        self.volume.as_ref().is_none_or(|own| own == volume)
    }

    fn matches(&self, path: &Path) -> bool {
        let whole = self.pattern.as_str().starts_with('/');
        let subject = if whole { path.as_os_str() } else { path.file_name().unwrap_or_default() };
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        self.pattern.matches_with(&subject.to_string_lossy(), options)
    }
}

/// Whoever can change the table, or put another in its place, can run programs as any user.
fn check_guarded(table: &Path) -> Result<()> {
    let real = fs::canonicalize(table).with_context(|| format!("cannot read {}", show(table)))?;
    for path in table.ancestors().chain(real.ancestors()) {
        let found = fs::metadata(path).with_context(|| format!("cannot reach {}", show(path)))?;
        ensure!(
            found.uid() == 0 && found.mode() & 0o022 == 0,
            "{} is refused, since users other than root can write {}; mend that with \
             `chown root` and `chmod go-w`",
            show(table),
            show(path)
        );
    }
    Ok(())
}

impl Rules {
    pub fn load() -> Result<Self> {
        let path = Path::new(PATH);
        if fs::metadata(path).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Ok(Self::default());
        }
        check_guarded(path)?;
        Self::parse(&table::read(path)?)
    }

    pub fn parse(text: &[u8]) -> Result<Self> {
        let mut rules = Vec::new();
        table::each_line(PATH, text, |fields| {
            rules.extend((!fields.is_empty()).then(|| Rule::parse(fields)).transpose()?);
            Ok(())
        })?;
        Ok(Self(rules))
    }

    pub fn cover(&self, volume: &Name) -> bool {
        self.0.iter().any(|rule| rule.covers(volume))
    }

    /// The first rule for `path`, which starts with the `/` of the volume's root.
    pub fn find(&self, volume: &Name, path: &Path) -> Option<&Rule> {
        self.0.iter().find(|rule| rule.covers(volume) && rule.matches(path))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_first_rule_for_the_volume_and_path_is_taken() {
        let text =
            "\u{feff}# mine\r\nhome d/*.log newest\r\n*\t*.log union # logs\r\n* /e/** /bin/x";
        let rules = Rules::parse(text.as_bytes()).unwrap();
        for (volume, path, expected) in [
            ("home", "/d/a.log", Some("newest")),
            ("work", "/d/a.log", Some("union")),
            ("home", "/d/deep/.a.log", Some("union")),
            ("home", "/x/d/a.log", Some("union")),
            ("home", "/e/f/g", Some("/bin/x")),
            ("home", "/a.log/b", None),
            ("home", "/a.LOG", None),
        ] {
            let rule = rules.find(&volume.parse().unwrap(), Path::new(path));
            assert_eq!(rule.map(|rule| rule.resolver.name()).as_deref(), expected, "{path}");
        }
    }

    #[test]
    fn a_command_keeps_its_arguments_and_limit() {
        let rule = Rules::parse(br"* * timeout=5 /bin/x a\040b %o").unwrap().0.remove(0);
        let arguments = vec!["a b".into(), "%o".into()];
        assert_eq!(rule.resolver, Resolver::Command { program: "/bin/x".into(), arguments });
        assert_eq!(rule.limit.as_secs(), 5);
    }

    #[test]
    fn a_bad_line_is_named_with_its_cause() {
        for (line, cause) in [
            ("* *.log", "too few"),
            ("* *.log timeout=5", "no resolver"),
            ("* *.log timeout=0 union", "not a timeout"),
            ("* *.log onion", "not a resolver"),
            ("* *.log union timeout=5", "no arguments"),
            ("a/b *.log union", "not a name"),
            ("* '*.log' union", "no quotes"),
            ("* logs/ union", "DIR/**"),
            ("* ./a union", "volume's root"),
            ("* *.{a,b} union", "alternative"),
            ("* [a union", "not a pattern"),
        ] {
            let error = format!("{:#}", Rules::parse(format!("\n{line}").as_bytes()).unwrap_err());
            assert!(
                error.starts_with("/etc/ficus/resolvers:2: ") && error.contains(cause),
                "{error}"
            );
        }
    }

    #[test]
    fn a_table_that_others_could_replace_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let table = dir.path().join("resolvers");
        fs::write(&table, "").unwrap();
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o777)).unwrap();
        assert!(check_guarded(&table).unwrap_err().to_string().contains("other than root"));
    }
}
