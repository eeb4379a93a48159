//! Man pages and shell completions, made from a program's own command line.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Command, Subcommand};
use clap_complete::Shell;

#[derive(Subcommand)]
pub enum Reference {
    /// Print the script that completes these commands in a shell
    Completions { shell: Shell },
    /// Write a man page for each command into a folder
    Man {
        /// Such as /usr/local/share/man/man1
        folder: PathBuf,
    },
}

impl Reference {
    pub fn write(self, mut program: Command) -> Result<(), String> {
        match self {
            Reference::Completions { shell } => {
                let (name, mut script) = (program.get_name().to_owned(), Vec::new());
                clap_complete::generate(shell, &mut program, name, &mut script);
                // A reader such as `head` may have gone.
                let _ = io::stdout().write_all(&script);
                Ok(())
            }
            Reference::Man { folder } => fs::create_dir_all(&folder)
                .and_then(|()| clap_mangen::generate_to(program, &folder))
                .map_err(|error| format!("cannot write to {}: {error}", folder.display())),
        }
    }
}
