// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus policy`. The module knows the keys and judges the values.

use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};
use ficus_common::control;
use ficus_common::reply::Parameter;
use ficus_common::text::show;
use serde_json::{json, Value};

use crate::{mounts, output};

pub fn set(path: &Path, settings: &[String]) -> Result<()> {
    control::set_policy(mounts::enter(path)?.as_fd(), &settings.join(","))
        .with_context(|| format!("cannot set the policy of {}", show(path)))
}

pub fn get(path: &Path, json: bool) -> Result<()> {
    let parameters = control::policy(mounts::enter(path)?.as_fd())
        .with_context(|| format!("cannot read the policy of {}", show(path)))?;
    if json {
        return output::json(&to_json(&parameters));
    }
    parameters.iter().try_for_each(|parameter| output::line(&describe(parameter)))
}

fn describe(Parameter { key, value, origin }: &Parameter) -> String {
    match origin.as_str() {
        "own" => format!("{key}={value}"),
        _ => format!("{key}={value} ({origin})"),
    }
}

fn to_json(parameters: &[Parameter]) -> Value {
    let item = |it: &Parameter| json!({"key": it.key, "value": it.value, "origin": it.origin});
    parameters.iter().map(item).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_values_set_on_the_file_itself_are_unmarked() {
        let line = |origin: &str| {
            describe(&Parameter { key: "novel".into(), value: "2".into(), origin: origin.into() })
        };
        let expected = ["novel=2", "novel=2 (inherited)", "novel=2 (default)"];
        assert_eq!(["own", "inherited", "default"].map(line), expected);
    }
}
