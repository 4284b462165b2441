// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `ficus completions` and ficus(8), both made from the command line's own definition.

use anyhow::Result;
use clap::{Arg, Command, CommandFactory};
use clap_complete::Shell;

use crate::{cli, output};

const PAGE: &str = include_str!("../ficus.8.in");

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli::Command::command(), "ficus", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}

pub fn page() -> Result<()> {
    output::line(render().trim_end())
}

fn render() -> String {
    let mut command = cli::Command::command().disable_help_subcommand(true);
    command.build();
    let mut lines = Vec::new();
    describe_each(&command, &mut lines);
    PAGE.replace("@COMMANDS@", &lines.join("\n"))
}

/// Text that troff will not take for a request or an escape.
fn plain(text: impl ToString) -> String {
    format!(r"\&{}", text.to_string().replace('\\', r"\e").replace('-', r"\-"))
}

fn describe_each(parent: &Command, lines: &mut Vec<String>) {
    for command in parent.get_subcommands().filter(|it| !it.is_hide_set()) {
        if !command.is_subcommand_required_set() {
            describe(command, lines);
        }
        describe_each(command, lines);
    }
}

fn describe(command: &Command, lines: &mut Vec<String>) {
    let usage = command.clone().render_usage().to_string();
    let usage = usage.lines().next().unwrap_or_default().trim_start_matches("Usage: ");
    let about = command.get_about().map(|about| format!("{about}.")).unwrap_or_default();
    lines.extend([".TP".to_owned(), format!(r"\fB{}\fR", plain(usage)), plain(about)]);
    let has_help = |it: &&Arg| it.get_help().is_some() && it.get_id() != "help";
    for argument in command.get_arguments().filter(has_help).filter(|it| !it.is_hide_set()) {
        let mut help = argument.get_help().map(ToString::to_string).unwrap_or_default();
        if let (true, [value]) =
            (argument.get_action().takes_values(), argument.get_default_values())
        {
            help += &format!(" [default: {}]", value.to_string_lossy());
        }
        let name = format!(r"\fB{}\fR", plain(argument));
        lines.extend([".RS".into(), ".TP".into(), name, plain(help), ".RE".into()]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_has_nested_commands_and_their_options_but_no_hidden_ones() {
        let page = render();
        for part in
            ["ficus replica add", "ficus host rotate", r"\-\-expires <TIME>", "[default: 1h]"]
        {
            assert!(page.contains(part), "{part}");
        }
        assert!(!page.contains(r"run\-resolvers") && !page.contains("@COMMANDS@"));
    }
}
