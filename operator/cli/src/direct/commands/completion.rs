//! `pcache completion`: a script for a shell. kubectl completes its plugins in another way.

use std::process::ExitCode;

use clap::CommandFactory;

use crate::direct::Direct;
use crate::plugin::Plugin;
use crate::report::print;

#[derive(clap::Args)]
pub struct Args {
    shell: clap_complete::Shell,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let (direct, plugin) = (Direct::command(), Plugin::command());
    let others =
        plugin.get_subcommands().filter(|command| direct.find_subcommand(command.get_name()).is_none());
    let with_kubectls_flags = others.map(|command| command.clone().args(plugin.get_arguments()));
    let mut all = direct.clone().subcommands(with_kubectls_flags);
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut all, "pcache", &mut script);
    print(&String::from_utf8_lossy(&script))?;
    Ok(ExitCode::SUCCESS)
}
