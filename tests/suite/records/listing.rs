//! The list of records, its filters, and each record's page.

use fieldpass_agent_core::NewAttachment;
use fieldpass_protocol::time::Timestamp;

use super::*;

async fn each_filter_and_pair_of_filters_gives_what_a_scan_would(db: Db) {
    let (hub, first) = plant(db).await;
    hub.put(IT, "/plants/south", json!({ "name": "South plant", "time_zone": "Asia/Tokyo" })).await.ok();
    let mut senders =
        [first, Sender::at(&hub, "north", OP2).await, Sender::at(&hub, "south", OP_SOUTH).await];
    let mut random = Seeded(16);
    for _ in 0..24 {
        hub.world.pass(3 * HOUR);
        let (kind, note) =
            (["reading", "hazard"][random.below(2)], ["Oil leak", "Leaking seal", "Dry"][random.below(3)]);
        let form = if kind == "hazard" { "spill" } else { ["reading", "round"][random.below(2)] };
        let record = (json!({ "kind": kind }), filled(form, json!({ "note": note })).to_string());
        let sent = senders[random.below(3)].send(&hub, &[record]).await.remove(0);
        if random.chance(50) {
            review(&hub, IT, &sent, ["approved", "returned"][random.below(2)], "Seen").await.ok();
        }
    }
    let all = hub.list(IT, "/captures").await;
    assert_eq!(column(&all, "/id"), Vec::from_iter(column(&hub.feed().await, "/id").into_iter().rev()));

    type Test = Box<dyn Fn(&Value) -> bool>;
    let equal = |name: &str, pointer: &'static str, value: String| -> (String, Test) {
        (format!("{name}={value}"), Box::new(move |item| item.pointer(pointer) == Some(&json!(value))))
    };
    let local_day = |item: &Value| {
        let offset = if item["plant"] == "south" { 9 * HOUR } else { Duration::ZERO };
        format!("{:.10}", (text(&item["captured_at"]).parse::<Timestamp>().unwrap() + offset).to_string())
    };
    let midway = text(&all[9]["captured_at"]);
    let note = |item: &Value| text(&item["payload"]["values"]["note"]);
    let filters: Vec<(String, Test)> = vec![
        equal("plant", "/plant", "south".into()),
        equal("kind", "/kind", "reading".into()),
        equal("kind", "/kind", "hazard".into()),
        equal("form", "/form", "round".into()),
        equal("operator_id", "/operator/id", hub.user_id(OP2).await),
        equal("device_id", "/device_id", senders[0].0.id.to_string()),
        equal("review", "/review/state", "approved".into()),
        equal("review", "/review/state", "returned".into()),
        ("review=unreviewed".into(), Box::new(|item| item["review"].is_null())),
        ("from=yesterday".into(), Box::new(move |item| local_day(item).as_str() >= "2031-03-05")),
        ("to=2031-03-04".into(), Box::new(move |item| local_day(item).as_str() <= "2031-03-04")),
        (format!("to={midway}"), Box::new(move |item| text(&item["captured_at"]) < midway)),
        ("q=LEAK".into(), Box::new(move |item| note(item) != "Dry")),
        ("q=seal+leak".into(), Box::new(move |item| note(item) == "Leaking seal")),
    ];
    let name = |query: &str| query.split('=').next().unwrap().to_owned();
    for (index, (one, is_one)) in filters.iter().enumerate() {
        assert!(all.iter().any(is_one) && !all.iter().all(is_one), "{one} tests nothing");
        for (other, is_other) in
            filters[index..].iter().filter(|(other, _)| other == one || name(other) != name(one))
        {
            let query = if one == other { one.clone() } else { format!("{one}&{other}") };
            let expected: Vec<Value> =
                all.iter().filter(|item| is_one(item) && is_other(item)).cloned().collect();
            assert_eq!(listed(&hub, IT, &query).await, column(&expected, "/id"), "{query}");
        }
    }
    for query in ["q=%25", "q=eak", "kind=nothing", "plant=nowhere", "review=rivals"] {
        assert!(listed(&hub, IT, query).await.is_empty(), "{query}");
    }
    hub.get(IT, "/captures?from=last-week").await.refused(400, "invalid_request");
}

async fn pages_neither_skip_nor_repeat_records_of_the_same_moment(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let at = json!({ "at": hub.world.now().millis() });
    sender.send(&hub, &Vec::from_iter((0..25).map(|n| (at.clone(), n.to_string())))).await;
    let (mut seen, mut after) = (Vec::new(), String::new());
    loop {
        let page = hub.get(HEAD_NORTH, &format!("/captures?limit=7&after={after}")).await.ok();
        seen.extend(page["items"].as_array().unwrap().iter().map(|item| item["payload"].as_i64().unwrap()));
        let Some(next) = page["next_cursor"].as_str() else { break };
        after = next.into();
        sender.send_all(&hub, [99]).await;
    }
    assert_eq!(seen, Vec::from_iter((0..25).rev()));
    hub.get(HEAD_NORTH, "/captures?after=1.2").await.refused(400, "invalid_cursor");
}

async fn a_record_is_shown_in_the_words_of_the_form_that_its_author_saw(db: Db) {
    let (hub, mut sender) = plant(db).await;
    hub.put(IT, "/plants/north", json!({ "name": "North plant", "time_zone": "Asia/Kuala_Lumpur" }))
        .await
        .ok();
    let place = json!({ "latitude": 3.1, "longitude": 101.7, "accuracy_m": 8 });
    let old = sender.reading(&hub, with(kpa(101.5), json!({ "where": place }))).await;
    let fields =
        json!([{ "name": "pressure_kpa", "type": "number", "label": "Outlet pressure", "unit": "bar" }]);
    publish_form(&hub, json!({ "version": 2, "fields": fields })).await;
    sender
        .send_all(&hub, [json!({ "form": "reading", "version": 2, "values": { "pressure_kpa": 7 } })])
        .await;

    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let answers = "Equipment Main boiler Pressure 101.5 kPa Outside the form's limits Photo of the gauge No answer where 3.10000, 101.70000, within 8 m";
    has(
        &head.reads(&format!("/records/{}", id(&old))).await,
        &[answers, "3 Mar 2031, 14:00", "Captured by Operator 1, North on Test phone"],
    );
    has(&head.reads("/records").await, &["Outlet pressure", "7 bar", "101.5 kPa"]);
    assert_eq!(listed(&hub, HEAD_NORTH, "q=main").await, [id(&old)]);
}

async fn a_payload_of_any_shape_lists_shows_and_charts(db: Db) {
    let (hub, mut sender) = plant(db).await;
    let wide = Value::Object((0..2500).map(|n| (format!("k{n}"), json!(n))).collect()).to_string();
    let deep = format!("{}1{}", "[{\"a\":".repeat(32), "}]".repeat(32));
    let hostile = r#"{"<img src=x>":"</td><script>alert(1)</script>","\u0000":"\u0000\ud800","form":"\"><b>","values":{"<i>":1e999}}"#;
    let items = json!({ "r": vec![json!({ "a": 1 }); 20_000] }).to_string();
    let payloads = [
        r#"{"form":"unpublished","values":{}}"#,
        &wide,
        &deep,
        hostile,
        &items,
        "null",
        "\"text\"",
        "[1,[2]]",
        "{\n}",
        r#"{"n":1.7e308}"#,
        r#"{"n":-1.7e308}"#,
    ];
    let sent = sender.send_all(&hub, payloads).await;

    let mut head = Visitor::new(&hub, HEAD_NORTH).await;
    let tabs = ["", "/chart", "/chart?form=reading&answer=n", "/export", "/thresholds", "?q=script"]
        .map(String::from);
    let pages = sent.iter().flat_map(|name| [format!("/{}", id(name)), format!("/{}/amend", id(name))]);
    for path in tabs.into_iter().chain(pages) {
        let page = head.get(&format!("/records{path}")).await;
        let html = page.text();
        assert!(
            page.status == 200 && html.len() < 2_000_000,
            "{path}: {} and {} bytes",
            page.status,
            html.len()
        );
        assert!(
            ["<script>alert", "<img src=x", "<b>", "<i>", "NaN"].iter().all(|markup| !html.contains(markup)),
            "{path}"
        );
    }
    has(&head.reads(&format!("/records/{}", id(&sent[0]))).await, &["This capture has no answers."]);
    has(&head.reads("/records").await, &["more answers on each record"]);
    let page = hub.get(HEAD_NORTH, "/captures").await.text();
    assert!(payloads.iter().all(|payload| page.contains(payload)));
}

async fn only_a_picture_that_is_what_it_claims_is_shown_held_or_delivered(db: Db) {
    let (hub, phone) = field(db).await;
    let attach =
        |name, content: &[u8]| NewAttachment { media_type: "image/png".into(), ..phone.file(name, content) };
    let files = [attach("real.png", &picture()), attach("fake.png", b"<svg onload='alert(1)'/>")];
    let delivered = phone.capture("reading", b"1", &files).unwrap().id;
    phone.synced().await;
    let held = phone.capture("reading", b"2", &files).unwrap().id;
    hub.revoke(phone.id()).await;
    phone.synced().await;

    let (mut head, mut other) = (Visitor::new(&hub, HEAD_NORTH).await, Visitor::new(&hub, HEAD_SOUTH).await);
    for page in [format!("/records/{delivered}"), format!("/held/{held}")] {
        let html = head.get(&page).await.text();
        let sources = html.split("<img src=\"/console").skip(1).map(|rest| rest.split('"').next().unwrap());
        let [real, fake] = Vec::from_iter(sources)[..] else { panic!("{page} has not two pictures") };
        let shown = head.get(real).await;
        assert_eq!((shown.header("content-type"), &shown.body[..2]), ("image/jpeg", &[0xFF, 0xD8][..]));
        let refusal = head.get(fake).await.text();
        assert!(refusal.contains("is not shown") && !refusal.contains("alert"));
        assert_eq!(other.get(real).await.status, 404);
    }
}

async fn a_backend_reads_back_what_it_published(db: Db) {
    let hub = TestHub::start(db).await;
    hub.publish("b", json!({ "plant": "north", "operator": OP1, "body": { "n": 1 } })).await;
    hub.publish("b", json!({ "plant": "south", "body": { "n": 2 } })).await;
    for key in ["a", "c", "d"] {
        hub.publish(key, json!({ "body": null })).await;
    }
    hub.backend(Method::DELETE, "/collections/orders/c").send().await.ok();
    let read = async |path: &str| hub.backend(Method::GET, &format!("/collections/{path}")).send().await;

    let first = read("orders?limit=2").await.ok();
    assert_eq!(
        (column(first["items"].as_array().unwrap(), "/key"), &first["next_cursor"]),
        (vec!["a".into(), "b".into()], &json!("b"))
    );
    let rest = read("orders?after=b").await.ok();
    assert_eq!((&rest["items"][0]["key"], &rest["next_cursor"]), (&json!("d"), &Value::Null));
    let moved = read("orders/b").await.ok();
    assert_eq!(
        [&moved["plant"], &moved["operator"], &moved["body"]],
        [&json!("south"), &Value::Null, &json!({ "n": 2 })]
    );
    read("orders/c").await.refused(404, "not_found");
    read("fieldpass.reviews").await.refused(400, "invalid_request");
    let anothers = get(hub.at("/api/v1/apps/field/collections/orders")).bearer(&hub.service_token("portal"));
    assert_eq!(anothers.send().await.status, 403);
}

on_both!(
    each_filter_and_pair_of_filters_gives_what_a_scan_would,
    pages_neither_skip_nor_repeat_records_of_the_same_moment,
    a_record_is_shown_in_the_words_of_the_form_that_its_author_saw,
    a_payload_of_any_shape_lists_shows_and_charts,
    only_a_picture_that_is_what_it_claims_is_shown_held_or_delivered,
    a_backend_reads_back_what_it_published,
);
