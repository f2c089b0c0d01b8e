//! Charges a request that has passed the checks to its limits, here or through the rate limit
//! service.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use super::Gateway;
use super::caller::{Caller, Identity};
use super::context::{Allowed, RequestContext};
use super::credits::{Covers, Prepaid, may_be_covered};
use super::decision::{Decision, Merge};
use crate::cache::Unavailable;
use crate::model::names::PlanName;
use crate::model::plan::Terms;
use crate::model::problem::Problem;
use crate::model::proxy::ProxyLink;
use crate::model::time::Timestamp;
use crate::policy::limit::RouteLimit;
use crate::policy::route::Route;
use crate::policy::{Policy, QuotaHeaders, QuotaMode};
use crate::quota::{
    Account, Charge, ChargeBuilder, Descriptor, HoldTicket, Payer, QuotaResult, SlotTicket,
    SubscriberPlan,
};
use crate::telemetry::log_refusal;

/// A client's next request can overtake the report that its last one has ended. So a request that
/// lacks only a slot is tried again, after each of these waits.
const SLOT_WAITS: [Duration; 2] = [Duration::from_millis(10), Duration::from_millis(60)];

/// What a request uses, as far as that is known beforehand.
#[derive(Default)]
struct Costs {
    in_plan: u64,
    billable_units: u64,
}

pub(super) struct RequestCharge {
    pub charge: Charge,
    /// Its plan gives its cost back if the upstream fails.
    has_refunds: bool,
}

impl Gateway {
    /// Every limit that the request counts against.
    pub(super) async fn charge_of(
        &self,
        context: &RequestContext<'_>,
        allowed: &Allowed,
    ) -> Result<RequestCharge, Unavailable> {
        let limits = &context.limits;
        if let Allowed::Authorized(authorization) = allowed
            && let Some(caller) = &context.caller
        {
            let costs = Costs {
                in_plan: authorization.cost,
                billable_units: context.route.map_or(0, Route::billable_units),
            };
            return self
                .caller_charge(caller, costs, limits, context.client, context.now)
                .await;
        }
        let mut builder = ChargeBuilder::new(None, context.now);
        match allowed {
            // Keyward answers it, so it costs the upstream nothing.
            Allowed::Preflight => {}
            _ if context.request.is_bare_preflight() => {
                for limit in limits {
                    builder.add_preflight_limit(limit, context.client);
                }
            }
            _ => {
                for limit in limits {
                    builder.add_route_limit(limit, context.client, 0);
                }
            }
        }
        Ok(RequestCharge {
            charge: builder.finish(),
            has_refunds: false,
        })
    }

    /// Every limit that a request of this caller could count against. Those for an address are
    /// those of one that has sent nothing.
    pub async fn all_limits_of(
        &self,
        caller: &Caller,
        policy: &Policy,
        now: Timestamp,
    ) -> Result<Charge, Unavailable> {
        let nobody = Some(Ipv4Addr::UNSPECIFIED.into());
        let limits = policy.limits_of_key_routes();
        let all = self.caller_charge(caller, Costs::default(), &limits, nobody, now);
        Ok(all.await?.charge)
    }

    async fn caller_charge(
        &self,
        caller: &Caller,
        costs: Costs,
        limits: &[&RouteLimit],
        client: Option<IpAddr>,
        now: Timestamp,
    ) -> Result<RequestCharge, Unavailable> {
        let plan = self.plan(&caller.tenant.plan).await?;
        let subscriber_terms;
        let mut subscriber_plan = None;
        if let Some(subscriber) = &caller.subscriber
            && let Some(name) = &subscriber.plan
        {
            subscriber_terms = self.plan(name).await?;
            subscriber_plan = Some(SubscriberPlan {
                terms: &subscriber_terms,
                is_listed: plan.lists_subscriber_plan(name),
            });
        }
        let account = Account {
            tenant: &caller.tenant,
            plan: &plan,
            payer: match &caller.identity {
                Identity::Key(key) => Payer::Key(key, subscriber_plan),
                Identity::Site(site) => Payer::Site(&site.id),
            },
        };
        let mut builder = ChargeBuilder::new(Some(account), now);
        builder.add_plan_limits(costs.in_plan);
        for limit in limits {
            builder.add_route_limit(limit, client, costs.billable_units);
        }
        Ok(RequestCharge {
            charge: builder.finish(),
            has_refunds: account.has_refunds(),
        })
    }

    async fn plan(&self, name: &PlanName) -> Result<Arc<Terms>, Unavailable> {
        // A plan in use cannot be deleted, so a missing one means that a write is under way.
        self.cache.get::<Terms>(name).await?.ok_or(Unavailable)
    }

    /// Spends the quota here, or leaves it in `decision` for the rate limit service to spend.
    pub(super) async fn charge_quota(
        &self,
        context: &RequestContext<'_>,
        allowed: &Allowed,
        decision: &mut Decision,
    ) -> Result<Prepaid, Problem> {
        let request_charge = self.charge_of(context, allowed).await?;
        let charge = &request_charge.charge;
        if charge.takes_slots()
            || charge.counts_a_meter()
            || request_charge.has_refunds
            || may_be_covered(context)
        {
            return Box::pin(self.spend_with_tickets(context, allowed, request_charge, decision))
                .await;
        }
        let charge = request_charge.charge;
        if charge.rules.is_empty() {
            return Ok(Prepaid::default());
        }
        let fails_closed = context.fails_closed();
        if self.can_defer(context, allowed, &charge) {
            decision.quota = Some(Descriptor {
                request: decision.id,
                fails_closed,
                charge,
            });
        } else {
            let result = self.spend(context, &charge, None, fails_closed).await?;
            self.apply_result(context, &result, decision)?;
        }
        Ok(Prepaid::default())
    }

    /// For a charge of which something may have to be freed or settled when the request ends.
    async fn spend_with_tickets(
        &self,
        context: &RequestContext<'_>,
        allowed: &Allowed,
        RequestCharge {
            mut charge,
            has_refunds,
        }: RequestCharge,
        decision: &mut Decision,
    ) -> Result<Prepaid, Problem> {
        let request = context.request;
        let mut slots = None;
        if charge.takes_slots() {
            slots = Some(SlotTicket::new(
                &mut charge,
                request.stream_id(),
                request.proxy.slot_log,
            ));
        }
        let mut covers = self.find_covers(context, allowed).await?;
        let fails_closed = context.fails_closed() || !covers.is_empty();
        covers.add_to(&mut charge);
        let mut result = self
            .spend(context, &charge, slots.as_ref(), fails_closed)
            .await?;
        let seeded;
        if result.has_unseeded_balance() {
            seeded = self
                .with_seeded_balances(context, &charge, &mut covers)
                .await;
            result = self
                .spend(context, &seeded, slots.as_ref(), fails_closed)
                .await?;
        }
        covers.check_certain(&result)?;
        self.apply_result(context, &result, decision)?;

        decision.slots = slots;
        // Only a tracked request's end is reported.
        let is_tracked = context.route.is_some_and(|route| route.track_usage);
        decision.holds = HoldTicket::new(&result, has_refunds && is_tracked);
        Ok(covers.prepaid())
    }

    pub(super) async fn with_seeded_balances(
        &self,
        context: &RequestContext<'_>,
        charge: &Charge,
        covers: &mut Covers,
    ) -> Charge {
        self.seed_covers(context, covers).await;
        let mut charge = charge.clone();
        covers.add_to(&mut charge);
        charge
    }

    async fn spend<'a>(
        &self,
        context: &RequestContext<'_>,
        charge: &'a Charge,
        slots: Option<&SlotTicket>,
        fails_closed: bool,
    ) -> Result<QuotaResult<'a>, Problem> {
        match slots {
            Some(ticket) => {
                Box::pin(self.spend_with_slots(context, charge, ticket, fails_closed)).await
            }
            // After a slow look-up, the request's own time would look like a clock that was set back.
            None => {
                self.limiter
                    .spend(charge, fails_closed, Timestamp::now())
                    .await
            }
        }
    }

    async fn spend_with_slots<'a>(
        &self,
        context: &RequestContext<'_>,
        charge: &'a Charge,
        ticket: &SlotTicket,
        fails_closed: bool,
    ) -> Result<QuotaResult<'a>, Problem> {
        let request = context.request;
        let may_wait = ticket.has_slot_log && context.is_enforcing() && !request.is_backlogged;
        let mut waits = SLOT_WAITS.into_iter();
        loop {
            let result = self
                .take_slots(charge, ticket, request.link, fails_closed)
                .await?;
            match waits.next() {
                Some(wait) if may_wait && result.lacks_only_a_slot() => {
                    tokio::time::sleep(wait).await;
                }
                _ => return Ok(result),
            }
        }
    }

    async fn take_slots<'a>(
        &self,
        charge: &'a Charge,
        ticket: &SlotTicket,
        link: Option<&ProxyLink>,
        fails_closed: bool,
    ) -> Result<QuotaResult<'a>, Problem> {
        let taking = self.slots.begin_taking(ticket, link);
        let outcome = self
            .limiter
            .spend(charge, fails_closed, Timestamp::now())
            .await;
        match &outcome {
            Ok(result) if result.is_admitted() => drop(taking),
            Ok(_) => taking.was_refused(),
            Err(_) => {
                taking.was_refused();
                // Redis may have taken the slots, and then failed to answer.
                self.slots.release(ticket.clone()).await;
            }
        }
        outcome
    }

    /// Whether the charge may be left to the rate limit service, which the proxy calls next.
    fn can_defer(&self, context: &RequestContext<'_>, allowed: &Allowed, charge: &Charge) -> bool {
        let Allowed::Authorized(authorization) = allowed else {
            // A refusal there gets CORS headers, and the upstream's own response must not.
            return false;
        };
        let policy = context.policy;
        if policy.quota_mode != QuotaMode::Service || !context.request.proxy.rate_limit_filters {
            return false;
        }
        // A second call might time out, and the filter would then let the request pass uncounted.
        if context.request.is_backlogged {
            return false;
        }
        // In shadow mode, only a request that would have passed gets an identity. And shaping may
        // replace the response with a refusal, which needs the quota's headers.
        if !context.is_enforcing() || authorization.shaping.is_some() {
            return false;
        }
        // The service can refuse only with HTTP's 429, and replace only the usual headers.
        if context.is_grpc || charge.never_fits() || policy.quota_headers != QuotaHeaders::USUAL {
            return false;
        }
        // The service knows no caller, and may have no database to store an event in.
        if policy.webhooks.wants_thresholds && charge.has_thresholds() {
            return false;
        }
        // In a fleet that is being upgraded, the call may reach a replica of release 0.1.0.
        self.is_alone || Descriptor::suits_every_release(charge)
    }

    /// Adds the headers, and fails if the request is refused.
    fn apply_result(
        &self,
        context: &RequestContext<'_>,
        result: &QuotaResult<'_>,
        decision: &mut Decision,
    ) -> Result<(), Problem> {
        self.notice_thresholds(context, result);
        if context.is_enforcing() {
            for (name, value) in result.headers(context.policy.quota_headers) {
                decision.add_response_header(name, value, Merge::Replace);
            }
        }
        let Some(problem) = result.problem() else {
            return Ok(());
        };
        result.count_in_metrics(context.is_enforcing());
        if !result.is_admitted() {
            return Err(problem);
        }
        // The limit is in shadow mode.
        log_refusal(
            decision.id,
            &problem,
            false,
            format_args!("{context}: {}", problem.reason),
        );
        Ok(())
    }
}
