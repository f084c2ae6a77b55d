//! Stored data that outlives a process: a data directory, with or without a PostgreSQL database.

use crate::support::{Server, isodose};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use tempfile::TempDir;

#[derive(Clone)]
pub struct Site {
    folder: Arc<TempDir>,
    pub database_url: Option<String>,
}

/// Declares each of these functions as two tests, one for each database.
macro_rules! on_both_databases {
    ($($test:ident),* $(,)?) => {
        mod sqlite {
            $(#[test] fn $test() { super::$test(super::Site::sqlite()) })*
        }
        mod postgres {
            $(#[test] #[ignore = "needs ISODOSE_TEST_POSTGRES"] fn $test() { super::$test(super::Site::postgres()) })*
        }
    };
}
pub(crate) use on_both_databases;

/// Standard output, of a command that must succeed.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

pub fn copy_folder(from: &Path, to: &Path) {
    output_of(Command::new("cp").arg("-R").arg(from.join(".")).arg(to));
}

impl Site {
    pub fn sqlite() -> Self {
        // With characters that mean something in a URL.
        Self { folder: TempDir::with_prefix("a b%20?#é").unwrap().into(), database_url: None }
    }

    /// A new database on the server at `ISODOSE_TEST_POSTGRES`, such as `postgres://user@127.0.0.1:5432`.
    pub fn postgres() -> Self {
        let server = std::env::var("ISODOSE_TEST_POSTGRES").expect("ISODOSE_TEST_POSTGRES should name a server");
        let name = format!("isodose_test_{}", fastrand::u64(..));
        output_of(Command::new("psql").args([&format!("{server}/postgres"), "-c", &format!("CREATE DATABASE {name}")]));
        Self { database_url: Some(format!("{server}/{name}")), ..Self::sqlite() }
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    pub fn configure(&self, mut command: Command) -> Command {
        command.env("ISODOSE_DATA_DIR", self.path()).env("ISODOSE_BIND", "127.0.0.1:0");
        if let Some(url) = &self.database_url {
            command
                .env("ISODOSE_DATABASE_URL", url)
                .env("ISODOSE_STORE_URL", self.path())
                .env("ISODOSE_LEASE_SECONDS", "4");
        }
        command
    }

    pub fn command(&self, name: &str, flags: &[&str]) -> Command {
        let mut command = self.configure(isodose());
        command.arg(name).args(flags);
        command
    }

    pub fn serve(&self, flags: &[&str]) -> Server {
        Server::launch(self, self.command("serve", flags))
    }

    pub fn worker(&self, flags: &[&str]) -> Server {
        Server::launch(self, self.command("worker", flags))
    }

    pub fn create_key(&self, arguments: &[&str]) -> String {
        output_of(self.command("key", &["create"]).args(arguments))
    }

    #[track_caller]
    pub fn expect_refusal(&self, name: &str, flags: &[&str], words: &str) {
        let output = self.command(name, flags).output().unwrap();
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(1) && errors.contains(words), "{errors}");
    }
}
