use super::*;
use crate::tags::{Action, Edit};

const INTERFACE: &str = "/ietf-interfaces:interfaces/interface";

impl Lab {
    async fn change(&self, action: Action, target: &str, tag: &str) -> Result<Vec<String>, String> {
        let edit = Edit { action, target: target.into(), tag: tag.into() };
        self.broker.change_tags(&user("root", Role::Admin), edit).await.map_err(|error| error.to_string())
    }

    fn stored(&self) -> Json {
        std::fs::read_to_string(self.state.path().join("running.json")).unwrap().parse::<Json>().unwrap()["data"].take()
    }
}

async fn is_quiet(subscriber: &Subscriber) -> bool {
    timeout(Duration::from_secs(5), subscriber.next()).await.is_err()
}

#[tokio::test(start_paused = true)]
async fn nodes_enter_and_leave_with_their_tags_and_others_hear_nothing() {
    let lab = Lab::new();
    let (gold, loss) =
        (lab.establish("user:gold and loss", &[], ON_CHANGE).await, lab.establish("loss", &[], ON_CHANGE).await);
    next(&gold).await;
    next(&loss).await;
    let entry = format!("{INTERFACE}[name='e']");
    for (action, target, edit) in [
        (Action::Add, &*entry, "\"create\" interface=e"),
        (Action::Mask, IN_ERRORS, "\"delete\" interface=e"),
        (Action::Remove, IN_ERRORS, "\"create\" interface=e"),
        (Action::Remove, "/if:interfaces/if:interface[name = \"e\"]", "\"delete\" interface=e"),
    ] {
        assert_eq!(lab.change(action, target, "user:gold").await, Ok(Vec::new()));
        assert_eq!(next(&gold).await.0, "modified");
        assert_eq!(edits(&next(&gold).await.1), [edit]);
    }
    assert!(is_quiet(&loss).await);
    assert_eq!(lab.stored(), json!({}));
}

#[tokio::test(start_paused = true)]
async fn a_tag_waits_for_an_instance_that_appears_later() {
    let lab = Lab::new();
    lab.change(Action::Add, &format!("{INTERFACE}[name='e']"), "user:gold").await.unwrap();
    let subscriber = lab.establish("user:gold and loss", &["r2"], ON_CHANGE).await;
    next(&subscriber).await;
    lab.set(1, 5);
    assert_eq!(edits(&next(&subscriber).await.1), ["\"create\" interface=e"]);
}

#[tokio::test(start_paused = true)]
async fn a_change_that_is_refused_or_cannot_be_stored_changes_nothing() {
    let lab = Lab::new();
    let subscriber = lab.establish("property", &[], ON_CHANGE).await;
    next(&subscriber).await;
    for (action, target, tag, expected) in [
        (Action::Add, IN_ERRORS, "ietf:property", "mask ietf:metric"),
        (Action::Add, &format!("{INTERFACE}[name='e']/statistics/in-errors"), "ietf:agg", "mask ietf:non-agg"),
        (Action::Remove, IN_ERRORS, "ietf:loss", "can be masked"),
        (Action::Add, IN_ERRORS, "a\tb", "is not a tag"),
        (Action::Add, "//in-errors", "x", "is not a path"),
        (Action::Add, "if:interfaces", "x", "neither a path"),
    ] {
        let error = lab.change(action, target, tag).await.unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    std::fs::create_dir(lab.state.path().join("running.json.new")).unwrap();
    let error = lab.change(Action::Mask, INTERFACE, "ietf:property").await.unwrap_err();
    assert!(error.contains("cannot write") && error.ends_with("the change was not made"), "{error}");
    assert!(is_quiet(&subscriber).await && !lab.state.path().join("running.json").exists());
}

#[tokio::test(start_paused = true)]
async fn what_names_nothing_is_kept_with_a_warning() {
    let lab = Lab::new();
    for (target, tag, expected) in [
        ("/if:interfaces/interfce", "x", "did you mean \"interface\"?"),
        ("ietf-interface", "x", "did you mean \"ietf-interfaces\"?"),
        (INTERFACE, "loss", "the registered one is \"ietf:loss\""),
    ] {
        let warnings = lab.change(Action::Add, target, tag).await.unwrap();
        assert!(
            warnings[0].contains(expected) && lab.stored().to_string().contains(target.rsplit(':').next().unwrap()),
            "{warnings:?}"
        );
    }
}

#[test]
fn a_stored_file_that_cannot_be_read_or_has_changed_is_never_overwritten() {
    let state = TempDir::new().unwrap();
    let mut running = RunningFile::load(state.path().into()).unwrap();
    for (text, expected) in [(r#"{"format-version": 2, "data": {}}"#, "a newer tagpush"), (r#"{"format-ver"#, "line 1")]
    {
        std::fs::write(state.path().join("running.json"), text).unwrap();
        assert!(RunningFile::load(state.path().into()).err().unwrap().contains(expected));
        assert!(running.store(json!({})).unwrap_err().contains("something else has changed it"));
    }
}
