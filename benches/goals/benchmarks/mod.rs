//! Every benchmark. To add one, write a function that starts what it needs from `servers`, hands
//! two measurements to `Bench::interleave` and adds a `Row`, and give it a line below.

mod console;
mod direct;
mod ingest;
mod limits;
mod metering;
mod outage;
mod prepaid;
mod pressure;
mod proxied;
mod reads;
mod scale;
mod shaping;
mod soak;
mod writes;

use std::time::Duration;

use anyhow::{Result, ensure};
use futures_util::future::LocalBoxFuture;

use crate::Options;
use crate::bench::Bench;
use crate::servers::stores::Database::{Postgres, Sqlite};

pub struct Benchmark {
    pub name: &'static str,
    groups: &'static [&'static str],
    pub run: for<'a> fn(&'a Bench<'a>) -> LocalBoxFuture<'a, Result<()>>,
}

/// Each line is `"name" ["group", ...] function(arguments after the bench);`.
macro_rules! benchmarks {
    ($($name:literal $groups:tt $module:ident::$function:ident($($argument:expr),*);)*) => {
        &[$(Benchmark {
            name: $name,
            groups: &$groups,
            run: |bench| Box::pin($module::$function(bench, $($argument),*)),
        }),*]
    };
}

/// The headline comes first. Otherwise the slowest of a group come last, so that the deadline cuts off
/// as few as it can.
const ALL: &[Benchmark] = benchmarks! {
    "cost" ["goals", "envoy"] proxied::cost(proxied::EMBEDDED);
    "cost-fleet" ["goals", "envoy", "fleet"] proxied::cost(proxied::FLEET);
    "latency-module" ["goals", "envoy"] proxied::module_latency();
    "latency" ["goals", "envoy"] proxied::grpc_latency();
    "check" ["goals", "direct"] direct::check();
    "hot-key" ["goals", "direct"] direct::hot_key();
    "ratelimit" ["goals", "direct"] direct::rate_limit(Sqlite, 0.45);
    "ratelimit-redis" ["goals", "direct"] direct::rate_limit(Postgres, 1.5);
    "transport" ["goals", "direct"] direct::transport();
    "limitador" ["goals", "direct"] direct::limitador();
    "routes" ["goals"] scale::routes();
    "idle" ["goals"] scale::idle();
    "million" ["goals"] scale::million();

    "named-sqlite" ["limits", "named"] limits::named(Sqlite);
    "named-postgres" ["limits", "named"] limits::named(Postgres);
    "earlier-sqlite" ["limits", "earlier"] limits::against_earlier(Sqlite);
    "earlier-postgres" ["limits", "earlier"] limits::against_earlier(Postgres);
    "addresses-sqlite" ["limits", "addresses"] limits::addresses(Sqlite);
    "addresses-postgres" ["limits", "addresses"] limits::addresses(Postgres);
    "shaping" ["profiles"] shaping::bodies();
    "streams" ["profiles"] shaping::idle_streams();
    "metered-events" ["metering"] metering::events();
    "metered-streams" ["metering"] metering::open_streams();
    "prepaid-sqlite" ["metering", "prepaid"] prepaid::check(Sqlite);
    "prepaid-postgres" ["metering", "prepaid"] prepaid::check(Postgres);
    "settled-sqlite" ["metering", "settled"] prepaid::request(Sqlite);
    "settled-postgres" ["metering", "settled"] prepaid::request(Postgres);
    "import-sqlite" ["stores", "import", "sqlite"] writes::import(Sqlite);
    "import-postgres" ["stores", "import", "postgres"] writes::import(Postgres);
    "ingest-sqlite" ["stores", "ingest", "sqlite"] writes::ingest(Sqlite);
    "ingest-postgres" ["stores", "ingest", "postgres"] writes::ingest(Postgres);
    "ingest-waiting" ["stores", "ingest", "postgres"] ingest::waiting();
    "ingest-cpu" ["stores", "ingest", "postgres", "earlier"] ingest::postgres_cpu();
    "writes-sqlite" ["stores", "writes", "sqlite"] writes::during_ingest(Sqlite);
    "writes-postgres" ["stores", "writes", "postgres"] writes::during_ingest(Postgres);
    "outage-sqlite" ["stores", "outage", "sqlite"] outage::memory(Sqlite);
    "outage-postgres" ["stores", "outage", "postgres"] outage::memory(Postgres);
    "lists-sqlite" ["stores", "lists", "sqlite"] reads::lists(Sqlite);
    "lists-postgres" ["stores", "lists", "postgres"] reads::lists(Postgres);
    "reports-sqlite" ["stores", "reports", "sqlite"] reads::reports(Sqlite);
    "reports-postgres" ["stores", "reports", "postgres"] reads::reports(Postgres);
    "requests-sqlite" ["stores", "requests", "sqlite"] reads::request_log(Sqlite);
    "requests-postgres" ["stores", "requests", "postgres"] reads::request_log(Postgres);
    "console-sqlite" ["stores", "console", "sqlite"] console::pages(Sqlite);
    "console-postgres" ["stores", "console", "postgres"] console::pages(Postgres);
    "growth" ["stress"] scale::growth();
    "overload" ["stress"] pressure::overload();
    "flood-sqlite" ["stress", "flood"] pressure::flood(Sqlite);
    "flood-postgres" ["stress", "flood"] pressure::flood(Postgres);
    "soak" [] soak::run();
};

impl Benchmark {
    /// What it may take on top of a run's usual deadline.
    pub fn extra_time(&self) -> Duration {
        match self.name {
            "soak" => soak::LENGTH,
            "million" | "cost" | "cost-fleet" => Duration::from_secs(5 * 60),
            _ => Duration::ZERO,
        }
    }

    fn is_selected_by(&self, name: &str) -> bool {
        self.name == name || self.groups.contains(&name)
    }
}

pub fn select(options: &Options) -> Result<Vec<&'static Benchmark>> {
    for name in &options.names {
        ensure!(
            ALL.iter().any(|benchmark| benchmark.is_selected_by(name)),
            "nothing is called {name}\n\n{}",
            help()
        );
    }
    let can_run = |benchmark: &&Benchmark| {
        let lacks_limitador = benchmark.name == "limitador" && options.limitador.is_none();
        let lacks_earlier = benchmark.groups.contains(&"earlier") && options.earlier.is_none();
        !lacks_limitador && !lacks_earlier
    };
    let wanted = |benchmark: &&Benchmark| {
        options
            .names
            .iter()
            .any(|name| benchmark.is_selected_by(name))
    };
    let chosen: Vec<_> = ALL.iter().filter(wanted).filter(can_run).collect();
    ensure!(
        !chosen.is_empty(),
        "`limitador` needs --limitador PATH, and `earlier` needs --earlier PATH"
    );
    Ok(chosen)
}

pub fn help() -> String {
    let line =
        |benchmark: &Benchmark| format!("\n  {:20}{}", benchmark.name, benchmark.groups.join(", "));
    format!(
        "Benchmarks, and their groups:{}",
        ALL.iter().map(line).collect::<String>()
    )
}
