//! The list of commands in `--help`, by who runs them.

use super::Cli;
use clap::{Command, CommandFactory, FromArgMatches};
use std::fmt::Write;

const GROUPS: [(&str, &str); 6] = [
    ("Commands to begin with", "demo design plan init up"),
    (
        "Commands for users",
        "get ls history export exec render agent",
    ),
    (
        "Commands for admins, on secrets; writers have put, import, rm and undelete",
        "put import ls history rollback cp mv rm undelete destroy",
    ),
    (
        "Commands for admins, on the cluster",
        "status apply audit repair compact refresh keep-history rotate-key cert",
    ),
    (
        "Commands for operators",
        "master node compose health recover catalog audit-log",
    ),
    ("Commands for packagers", "completions man"),
];

/// Exits if the command line is wrong, or asks for help.
pub fn parse() -> Cli {
    let command = Cli::command();
    let template = format!(
        "{{about-with-newline}}\n{{usage-heading}} {{usage}}\n\n{}Options:\n{{options}}{{after-help}}",
        groups(&command)
    );
    Cli::from_arg_matches(&command.help_template(template).get_matches())
        .unwrap_or_else(|error| error.exit())
}

fn groups(command: &Command) -> String {
    let mut text = String::new();
    for (heading, names) in GROUPS {
        writeln!(text, "{heading}:").ok();
        for name in names.split(' ') {
            let about = command
                .find_subcommand(name)
                .and_then(Command::get_about)
                .map(ToString::to_string)
                .unwrap_or_default();
            // The heading says the role, which a command's own page gives in brackets.
            writeln!(
                text,
                "  {name:<12}  {}",
                about.split(" (").next().unwrap_or_default()
            )
            .ok();
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn every_command_is_in_a_group() {
        let command = Cli::command();
        let shown = command
            .get_subcommands()
            .filter(|one| !one.is_hide_set())
            .map(Command::get_name);
        let grouped = GROUPS.iter().flat_map(|(_, names)| names.split(' '));
        assert_eq!(BTreeSet::from_iter(shown), BTreeSet::from_iter(grouped));
    }
}
