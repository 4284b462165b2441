// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus resolvers`.

use anyhow::Result;
use ficus_common::resolvers::{Resolver, Rule, Rules};
use ficus_common::text::show;
use serde_json::{json, Value};

use crate::output;

fn row(rule: &Rule) -> [String; 4] {
    let mut words = vec![rule.resolver.name()];
    if let Resolver::Command { arguments, .. } = &rule.resolver {
        words.extend(arguments.iter().map(|argument| show(argument).replace(' ', r"\040")));
    }
    [
        rule.volume.as_ref().map_or("*", |name| name.as_str()).to_owned(),
        show(rule.pattern.as_str()),
        rule.limit.as_secs().to_string(),
        words.join(" "),
    ]
}

fn to_json(rule: &Rule) -> Value {
    let arguments = match &rule.resolver {
        Resolver::Command { arguments, .. } => {
            arguments.iter().map(|it| it.to_string_lossy()).collect()
        }
        _ => Vec::new(),
    };
    json!({
        "volume": rule.volume,
        "pattern": rule.pattern.as_str(),
        "timeout": rule.limit.as_secs(),
        "resolver": rule.resolver.name(),
        "arguments": arguments,
    })
}

pub fn list(json: bool) -> Result<()> {
    let Rules(rules) = Rules::load()?;
    if json {
        return output::json(&rules.iter().map(to_json).collect());
    }
    output::table(["VOLUME", "PATTERN", "TIMEOUT", "RESOLVER"], rules.iter().map(row).collect())
}
