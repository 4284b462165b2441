// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus resolvers`.

use anyhow::Result;
use ficus_common::resolvers::{Resolver, Rule, Rules};
use ficus_common::text::show;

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

pub fn list() -> Result<()> {
    let rows = Rules::load()?.0.iter().map(row).collect();
    output::table(["VOLUME", "PATTERN", "TIMEOUT", "RESOLVER"], rows)
}
