//! AWS API Gateway's CSV and its answers about keys.

use super::{assert_only_these_work, import, import_saying, key_named};
use crate::SETUP;
use crate::harness::start_with_shell;

#[test]
fn the_csv_is_read_by_aws_rules_and_each_usage_plan_is_named() {
    let (keyward, shell) = start_with_shell(SETUP);
    let file = "Name,key,description,usageplanIds,Enabled\n\
                one,secret-1,Nightly,c7y23b,TRUE\n\
                two,secret-2,,\"c7y23b,glvrsr\",\n\
                quoted,secret-3,,'c7y23b,glvrsr',true\n\
                off,secret-4,,c7y23b,FALSE\n\
                idle,secret-5,,,TRUE\n";
    let expected = [
        "k.csv:2: warning: The throttle, quota and stages of the usage plan `c7y23b` are not",
        "k.csv:3: warning: The throttle, quota and stages of the usage plan `c7y23b`, `glvrsr`",
        "The same for line 4.",
        "k.csv:6: warning: This key is in no usage plan",
    ];
    import_saying(&shell, "k.csv", file, 0, &expected);
    assert_only_these_work(
        &keyward,
        &shell,
        &["secret-1", "secret-2", "secret-3", "secret-5"],
    );
}

#[test]
fn get_api_keys_keeps_each_keys_state_and_hides_an_id_that_is_the_key() {
    let (keyward, shell) = start_with_shell(SETUP);
    let file = include_str!("samples/aws.json");
    let expected = [
        "k.json:3: warning: `billing`: The key's usage plans are not in this file",
        "k.json:3: note: `billing`: Tags are not carried over.",
    ];
    import_saying(&shell, "k.json", file, 0, &expected);
    assert_only_these_work(&keyward, &shell, &["secret-of-billing-0123456789"]);
    let billing = key_named(&shell, "billing");
    assert_eq!(billing["description"], "Nightly job");
    assert_eq!(billing["metadata"]["customer_id"], "c-17");
    assert_eq!(key_named(&shell, "(the key)")["status"], "revoked");
}

#[test]
fn an_answer_that_lacks_values_states_or_pages_says_so() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let no_values = r#"{"items": [{"id": "secret-1", "name": "a", "enabled": true}]}"#;
    import_saying(
        &shell,
        "k.json",
        no_values,
        1,
        &["k.json:1: ", "--include-values"],
    );

    let of_a_plan = "items:\n- {id: a1, type: API_KEY, value: secret-1, name: a}\nNextToken: eyJ\n";
    let expected = [
        "k:2: warning: `a`: The file does not say whether this key is enabled",
        "k:3: note: More pages follow",
    ];
    import_saying(&shell, "k", of_a_plan, 0, &expected);
}

#[test]
fn a_column_that_aws_ignores_is_a_warning() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let file = "Name,key,usageplanIds,Owner\none,secret-1,c7y23b,Ana\n";
    let expected = [
        "k.csv:1: warning: `Owner` is not carried over.",
        "Imported 1 key.",
    ];
    import_saying(&shell, "k.csv", file, 0, &expected);
}

#[test]
fn a_csv_that_may_be_for_aws_gets_a_note_about_usage_plans() {
    let (_keyward, shell) = start_with_shell(SETUP);
    let expected = ["k.csv:1: note: If this file is for AWS API Gateway"];
    import_saying(&shell, "k.csv", "Key,Name\nsecret-1,a\n", 0, &expected);
    for plain in [
        "key,name\nsecret-2,b\n",
        "Key,Name,Read Only\nsecret-3,c,no\n",
    ] {
        assert!(!import(&shell, "k.csv", plain, 0).contains("AWS"));
    }
}
