//! Both kinds of counters behind one interface, so that each test runs on both.

use std::borrow::Cow;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::model::time::{DAY, Timestamp};
use crate::policy::QuotaHeaders;
use crate::quota::QuotaResult;
use crate::quota::charge::{Action, Charge};
use crate::quota::local::LocalCounters;
use crate::quota::reading::Readings;
use crate::quota::redis::script::{self, ScriptCall, ScriptReply};

/// Has the script take the time from its second argument, and expire keys by that clock.
const OWN_CLOCK: &str = "
local server, now = redis, tonumber(ARGV[2])
local redis = {}
function redis.call(command, ...)
  if command == 'TIME' then
    return { math.floor(now / 1000), now % 1000 * 1000 }
  elseif command == 'PSETEX' then
    local key, lifetime, value = ...
    return server.call('SET', key, struct.pack('<d', now + lifetime) .. value)
  end
  local values = server.call(command, ...)
  for index, value in ipairs(values) do
    values[index] = value and struct.unpack('<d', value) >= now and value:sub(9)
  end
  return values
end
";

/// A Redis server on a socket of its own.
pub struct RedisServer {
    process: Child,
    connection: redis::Connection,
    script: redis::Script,
    _folder: tempfile::TempDir,
}

impl RedisServer {
    pub fn start() -> Self {
        Self::with_prelude(OWN_CLOCK)
    }

    /// For a clock that is set back, when a key that has expired must not return.
    pub fn that_expires_nothing() -> Self {
        Self::with_prelude(&OWN_CLOCK.replace(">= now", ">= 0"))
    }

    fn with_prelude(prelude: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let process = Command::new("redis-server")
            .args(["--port", "0", "--save", "", "--unixsocket", "socket"])
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn()
            .expect("this test needs redis-server: run scripts/test");
        let url = format!("redis+unix://{}/socket", folder.path().display());
        let client = redis::Client::open(url).unwrap();
        let mut attempts = (0..2_000).inspect(|_| std::thread::sleep(Duration::from_millis(10)));
        Self {
            process,
            connection: attempts.find_map(|_| client.get_connection().ok()).unwrap(),
            script: redis::Script::new(&format!("{prelude}{}", script::SOURCE)),
            _folder: folder,
        }
    }

    pub fn apply_batch(&mut self, batch: &[(Action, Charge)], now: Timestamp) -> Vec<Readings> {
        // The replica's own clock is far off, and only has to name the right few months.
        let mut call = ScriptCall::new(now.plus((now.0 % 41 - 20) * DAY), now);
        let charges = || batch.iter().map(|(action, charge)| (*action, charge));
        for (action, charge) in charges() {
            call.add(action, charge);
        }
        let mut invocation = self.script.key(call.keys);
        invocation.arg(call.argument).arg(now.0);
        let reply: Vec<u8> = invocation.invoke(&mut self.connection).unwrap();
        match script::decode(charges(), &reply).unwrap() {
            ScriptReply::Applied { readings, .. } => readings,
            ScriptReply::TooLate { .. } => panic!("the script counted nothing at {now}"),
        }
    }

    pub fn query<T: redis::FromRedisValue>(&mut self, command: &mut redis::Cmd) -> T {
        command.query(&mut self.connection).unwrap()
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.process
            .kill()
            .and_then(|()| self.process.wait())
            .unwrap();
    }
}

pub enum Counters {
    InProcess(LocalCounters),
    InRedis(Box<RedisServer>),
}

impl Counters {
    pub fn of_both_kinds() -> impl Iterator<Item = Self> {
        let in_process = || Self::InProcess(LocalCounters::default());
        let in_redis = || Self::InRedis(RedisServer::start().into());
        [in_process, in_redis]
            .into_iter()
            .map(|start: fn() -> Self| {
                let counters = start();
                // Shown when a test fails, to tell which kind was at fault.
                println!("in Redis: {}", matches!(counters, Self::InRedis(_)));
                counters
            })
    }

    /// Forgets every counter.
    pub fn clear(&mut self) {
        match self {
            Self::InProcess(local) => *local = LocalCounters::default(),
            Self::InRedis(redis) => redis.query(&mut redis::cmd("FLUSHALL")),
        }
    }

    /// Drops what has expired, as Redis does by itself.
    pub fn sweep(&self, now: Timestamp) {
        if let Self::InProcess(local) = self {
            local.sweep(now);
        }
    }

    pub fn apply(&mut self, action: Action, charge: &Charge, now: Timestamp) -> Readings {
        match self {
            Self::InProcess(local) => local.apply(action, charge, now),
            Self::InRedis(redis) => redis
                .apply_batch(&[(action, charge.clone())], now)
                .remove(0),
        }
    }

    pub fn spend<'a>(&mut self, charge: &'a Charge, now: Timestamp) -> QuotaResult<'a> {
        QuotaResult::of_spend(
            Cow::Borrowed(charge),
            self.apply(Action::Spend, charge, now),
        )
    }

    /// How many of this many attempts are admitted.
    pub fn admitted(&mut self, charge: &Charge, now: Timestamp, attempts: usize) -> usize {
        (0..attempts)
            .filter(|_| self.spend(charge, now).is_admitted())
            .count()
    }
}

pub fn header(result: &QuotaResult<'_>, name: &str) -> Option<i64> {
    let headers = result.headers(QuotaHeaders::USUAL);
    let (_, figure) = headers.iter().find(|(found, _)| *found == name)?;
    Some(figure.parse().unwrap())
}
