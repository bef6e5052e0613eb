//! The names of users and groups.
//!
//! A static binary cannot load the system's name services. So accounts are looked up in their file,
//! and those that are not there with `getent`, which reaches LDAP and its like.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::model::metadata::{Account, MAX_ACCOUNT_NAME_BYTES};

const MAX_CACHED: usize = 4096;
const CACHE_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Database {
    Users,
    Groups,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Query {
    Id(u32),
    Name(Vec<u8>),
}

#[derive(Default)]
pub(super) struct Accounts {
    answers: BTreeMap<(Database, Query), Option<Account>>,
    filled_at: Option<Instant>,
}

/// The account in lines of `name:password:id:...` that answers `query`.
fn find(lines: &[u8], query: &Query) -> Option<Account> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b':');
        let name = fields.next().filter(|name| name.len() <= MAX_ACCOUNT_NAME_BYTES)?.to_vec();
        let id = str::from_utf8(fields.nth(1)?).ok()?.parse().ok().filter(|&id| id < u32::MAX)?;
        (!name.contains(&0)).then_some(Account { id, name })
    };
    lines.split(|&byte| byte == b'\n').filter_map(parse).find(|account| match query {
        Query::Id(id) => account.id == *id,
        Query::Name(name) => account.name == *name,
    })
}

fn look_up(database: Database, query: &Query) -> Option<Account> {
    let database = if database == Database::Users { "passwd" } else { "group" };
    let listed = std::fs::read(format!("/etc/{database}")).unwrap_or_default();
    find(&listed, query).or_else(|| {
        let key = match query {
            Query::Id(id) => id.to_string().into_bytes(),
            Query::Name(name) => name.clone(),
        };
        let mut getent = Command::new("getent");
        getent.args(["--", database]).arg(OsStr::from_bytes(&key)).env_clear();
        find(&getent.stdin(Stdio::null()).output().ok()?.stdout, query)
    })
}

impl Accounts {
    pub fn with_id(&mut self, database: Database, id: u32) -> Account {
        self.ask(database, Query::Id(id)).unwrap_or(Account { id, name: Vec::new() })
    }

    /// The number that an account of another host has here.
    pub fn local_id(&mut self, database: Database, account: &Account) -> u32 {
        let name = (!account.name.is_empty()).then(|| Query::Name(account.name.clone()));
        name.and_then(|name| self.ask(database, name)).map_or(account.id, |known| known.id)
    }

    fn ask(&mut self, database: Database, query: Query) -> Option<Account> {
        let is_stale = self.filled_at.is_none_or(|at| at.elapsed() > CACHE_LIFETIME);
        if is_stale || self.answers.len() >= MAX_CACHED {
            *self = Self { answers: BTreeMap::new(), filled_at: Some(Instant::now()) };
        }
        let answer = self.answers.entry((database, query));
        answer.or_insert_with_key(|(_, query)| look_up(database, query)).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_is_known_here_wins_over_the_number() {
        let mut accounts = Accounts::default();
        let mut local_id = |name: &str| {
            accounts.local_id(Database::Users, &Account { id: 4321, name: name.into() })
        };
        assert_eq!(
            ["root", "no such user", "0", "--help", ""].map(&mut local_id),
            [0, 4321, 4321, 4321, 4321]
        );
        assert_eq!(accounts.with_id(Database::Users, 0).name, b"root");
    }
}
