//! The config's `meters`.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;
use utoipa::openapi::Schema;
use utoipa::openapi::schema::AnyOfBuilder;

use crate::model::form::{Capped, Field, Int, Issues, form, text_schema, text_type};
use crate::model::meter::{BASE_PRICE, MAX_QUANTITY, MeterName, REQUESTS};
use crate::model::names::check_single_line;
use crate::policy::meter::{Meter, MeterCatalog, MeterSource, Tokens, Vendor, Weights};
use crate::policy::route::HeaderName;

const RESPONSE_BYTES: &str = "response_bytes";
const SOURCES: &str = "Expected openai, anthropic, gemini, response_bytes, {header: NAME} or \
                       {json: POINTER}.";

form! {
    /// A quantity that is read from each response.
    pub struct MeterSection {
        /// Where the quantity is.
        from: MeterSource [required],
        /// What a request holds until its response has ended, and is charged if that has no figure.
        reserve: Int<1, MAX_QUANTITY> [required],
        /// What a token counts, by a pattern for the model's name. The first that fits applies.
        weights: WeightsByModel,
    }
}

form! {
    pub struct SourceSection {
        /// A response header or trailer.
        header: HeaderName,
        /// A JSON pointer to a number in the body, such as `/usage/pages`.
        json: Pointer,
    }
}

text_type! {
    Pointer, None, check_pointer
}

fn check_pointer(text: &str) -> Result<&str, String> {
    let has_bad_escape = text.replace("~0", "").replace("~1", "").contains('~');
    if text.len() > 200 || has_bad_escape || !(text.is_empty() || text.starts_with('/')) {
        return Err("Expected a JSON pointer of up to 200 bytes, such as /usage/pages.".into());
    }
    Ok(text)
}

impl Field for MeterSource {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        if value == RESPONSE_BYTES {
            return Some(Self::ResponseBytes);
        }
        if value.as_object().is_none_or(|fields| fields.len() != 1) {
            let vendor = value.as_str().and_then(|name| name.parse().ok());
            return issues.check(vendor.map(Self::Vendor).ok_or(SOURCES));
        }
        let section = SourceSection::read(value, issues)?;
        match section.header {
            Some(name) => Some(Self::Header(name.to_ascii_lowercase())),
            None => Some(Self::Json(section.json?.to_string())),
        }
    }

    fn schema() -> Schema {
        let vendors = Vendor::ALL.iter().map(|vendor| vendor.as_str());
        AnyOfBuilder::new()
            .item(text_schema().enum_values(Some(vendors.chain([RESPONSE_BYTES]))))
            .item(<SourceSection as Field>::schema())
            .build()
            .into()
    }
}

type Weight = Int<0, 1_000_000_000>;

form! {
    pub struct WeightsSection {
        input: Weight [required],
        /// As `input` unless given.
        cached_input: Weight,
        output: Weight [required],
    }
}

text_type! {
    ModelPattern, None, |text| check_single_line(text, 1, 200)
}

type WeightsMap = Capped<BTreeMap<ModelPattern, WeightsSection>, 1_000>;

/// In the order of the file.
pub struct WeightsByModel(Vec<Weights>);

impl Field for WeightsByModel {
    fn read(value: &Value, issues: &mut Issues) -> Option<Self> {
        let Capped(sections) = WeightsMap::read(value, issues)?;
        let mut all = Vec::new();
        for pattern in value.as_object()?.keys() {
            let section = sections.get(pattern.trim())?;
            let input = section.input?.0;
            all.push(Weights {
                pattern: pattern.trim().into(),
                per_token: Tokens {
                    input,
                    cached_input: section.cached_input.map_or(input, |weight| weight.0),
                    output: section.output?.0,
                },
            });
        }
        Some(Self(all))
    }

    fn schema() -> Schema {
        WeightsMap::schema()
    }
}

pub fn compile(sections: BTreeMap<MeterName, MeterSection>, issues: &mut Issues) -> MeterCatalog {
    let mut catalog = MeterCatalog::default();
    for (name, section) in sections {
        if [REQUESTS, BASE_PRICE].contains(&&*name) {
            let reason = format!("Statements use the name `{name}` already. Choose another.");
            issues.invalid(&format!("meters.{name}"), reason);
        }
        let counts_tokens = matches!(section.from, None | Some(MeterSource::Vendor(_)));
        if section.weights.is_some() && !counts_tokens {
            let reason = "Only a meter from openai, anthropic or gemini has tokens to weigh.";
            issues.invalid(&format!("meters.{name}.weights"), reason);
        }
        // What is missing has been reported. The meter is kept, so that routes can still name it.
        let meter = Meter {
            name: name.clone(),
            source: section.from.unwrap_or(MeterSource::ResponseBytes),
            reserve: section.reserve.map_or(1, |reserve| reserve.0),
            weights: section.weights.map_or_else(Vec::new, |weights| weights.0),
        };
        catalog.0.insert(name, Arc::new(meter));
    }
    catalog
}

/// The meter that a field `meter` names. `None` for the built-in one, too.
pub fn find(name: &MeterName, catalog: &MeterCatalog, issues: &mut Issues) -> Option<Arc<Meter>> {
    let found = issues.within("meter", |issues| issues.check(catalog.find(name)));
    found?.cloned()
}
