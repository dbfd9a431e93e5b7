//! `pcache relay`: the plugin's way to a server. It runs in the server's pod, where the password is,
//! and so inside the server's memory limit: it holds no reply.

use std::io;
use std::process::ExitCode;

use crate::direct::server_args::ServerArgs;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    server: ServerArgs,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    args.server.server()?.relay(io::stdin(), io::stdout().lock())?;
    Ok(ExitCode::SUCCESS)
}
