//! Who may do what: tokens, and the guards of a service that has none.

use crate::harness::*;

/// A server with a token for each access to the bed's feed, named after it; `other` and `root` are admins of
/// another feed and of all.
fn guarded_server(bed: &Bed) -> Hvdf {
    let entry = |token: &str, access: &str, feed: &str| json!({"token": format!("{token}-secret"), "access": access, "feeds": [feed]});
    let mut tokens = ["read", "write", "admin"].map(|access| entry(access, access, &bed.feed)).to_vec();
    tokens.extend([entry("other", "admin", &format!("{}x", bed.feed)), entry("root", "admin", "*")]);
    bed.command("server").set("logging.loggers.hvdf=trace").env("HVDF_AUTH__TOKENS", json!(tokens).to_string()).start()
}

fn call(port: &Http, token: &str, method: &str, path: &str, body: &str) -> Reply {
    port.request(method, path).bearer_auth(format!("{token}-secret")).body(body.to_owned()).call()
}

/// Every operation of the OpenAPI document, as its method, its route and a path to the bed's feed.
fn operations(bed: &Bed, server: &Hvdf) -> Vec<(String, String, String)> {
    let document = server.get("/openapi.json").expect(200).json();
    let mut operations = Vec::new();
    for (route, item) in document["paths"].as_object().unwrap() {
        let path = match route.as_str() {
            "/write" | "/api/v3/write_lp" => format!("{route}?db={}", bed.feed),
            "/query" => format!("/query?q=CREATE+DATABASE+{}", bed.feed),
            "/api/v2/write" => format!("/api/v2/write?bucket={}", bed.feed),
            _ => route.replace("{feed}", &bed.feed).replace("{channel}", "cpu").replace("{id}", &"0".repeat(24)),
        };
        for method in ["get", "post", "put", "patch", "delete"].into_iter().filter(|method| item.get(method).is_some())
        {
            operations.push((method.to_uppercase(), route.clone(), path.clone()));
        }
    }
    operations
}

#[test]
fn only_an_admin_of_all_feeds_may_name_an_input_topic() {
    let bed = Bed::new();
    let server = guarded_server(&bed);
    let path = bed.path("cpu/config");
    let config = json!({"input": {"topics": [format!("plant{}", bed.id)]}}).to_string();
    call(&server, "admin", "PUT", &path, &config).expect(403).containing("input.topics");
    call(&server, "admin", "PUT", &path, "{input: {ts_field: 'at'}}").expect(204);
    call(&server, "root", "PUT", &path, &config).expect(204);
}

#[test]
fn every_route_is_closed_unless_it_is_declared_open() {
    let bed = Bed::new();
    let server = guarded_server(&bed);
    let operations = operations(&bed, &server);
    assert!(operations.len() >= 17, "the document lacks routes: {operations:?}");
    for (method, route, path) in operations {
        let is_data = route.ends_with("/data") || route.ends_with("/data/{id}") || !route.starts_with("/feed");
        let allowed: &[&str] = match (method.as_str(), route.as_str()) {
            ("GET", "/" | "/openapi.json" | "/ping" | "/health") => continue,
            ("GET", "/feed") => &["read", "write", "admin", "other", "root"],
            ("GET", _) => &["read", "write", "admin", "root"],
            ("DELETE", "/feed/{feed}/{channel}/data") | (_, "/defaults/{feed}") => &["admin", "root"],
            _ if is_data => &["write", "admin", "root"],
            _ => &["admin", "root"],
        };
        let anonymous = server.request(&method, &path).call().expect(401).containing("UNAUTHORIZED");
        assert!(anonymous.header("www-authenticate").unwrap().starts_with("Bearer"));
        call(&server, "unknown", &method, &path, "").expect(401);
        for token in ["read", "write", "admin", "other", "root"] {
            let status = call(&server, token, &method, &path, "").status;
            assert!(status != 401 && (status != 403) == allowed.contains(&token), "{token}: {method} {path}: {status}");
        }
    }
    server.get("/").expect(200);
    server.get("/no/such/route").expect(401);
    call(&server, "read", "GET", "/no/such/route", "").expect(404);
    assert!(server.log().contains("status=403") && !server.log().contains("-secret"));
}

#[test]
fn the_admin_port_is_open_to_reads_and_its_tasks_need_an_admin_of_all_feeds() {
    let bed = Bed::new();
    let server = guarded_server(&bed);
    server.await_ready();
    for path in ["/ping", "/healthcheck", "/metrics"] {
        server.admin.get(path).expect(200);
    }
    for task in server.admin.get("/tasks").array() {
        let path = format!("/tasks/{}?feed={}", task.as_str().unwrap(), bed.feed);
        server.admin.post(&path, "").expect(401);
        call(&server.admin, "admin", "POST", &path, "").expect(403);
    }
    call(&server.admin, "root", "POST", "/tasks/log-level?level=warn", "").expect(200);
}

#[test]
fn a_token_reaches_and_sees_its_own_feeds_alone() {
    let bed = Bed::new();
    let server = guarded_server(&bed);
    let (own, other) = (bed.path("cpu/data"), format!("/feed/{}x/cpu/data", bed.feed));
    call(&server, "other", "POST", &other, "{ts: 1}").expect(200);
    call(&server, "read", "POST", &own, "{ts: 1}").expect(403).containing("write access");
    // InfluxDB's clients send `Token`, or a password.
    server.request("POST", &own).header("authorization", "Token write-secret").body("{ts: 2}").call().expect(200);
    server.request("POST", &own).basic_auth("any", Some("write-secret")).body("{ts: 3}").call().expect(200);
    let times: Vec<_> = call(&server, "read", "GET", &own, "").array().iter().map(|it| it["ts"].clone()).collect();
    assert_eq!(times, [3, 2]);
    server.post(&format!("/write?db={}&u=any&p=write-secret", bed.feed), "mem v=1").expect(204);
    server.get(&format!("{own}?p=write-secret")).expect(401);

    call(&server, "read", "GET", &format!("/feed/{}%78/cpu/data", bed.feed), "").expect(403);
    for path in [format!("/write?db={0}x&bucket={0}", bed.feed), format!("/api/v2/write?db={0}&bucket={0}x", bed.feed)]
    {
        call(&server, "write", "POST", &path, "cpu v=1").expect(403);
    }
    let lists_other =
        |token| call(&server, token, "GET", "/feed", "").expect(200).text.contains(&format!("{}x", bed.feed));
    eventually("the catalogue to list the other feed", || lists_other("root").then_some(()));
    assert!(!lists_other("read"));
    call(&server, "read", "GET", "/feed", "").containing(&bed.feed);
}

#[test]
fn without_tokens_a_service_refuses_to_listen_beyond_loopback() {
    let bed = Bed::new();
    for command in ["server", "ingest", "writer", "query"] {
        let output = bed.command(command).set("http.host=0.0.0.0").output();
        assert!(!output.status.success() && output.stderr.contains("auth.open"), "{output:?}");
    }
    assert!(bed.command("check").set("http.host=0.0.0.0").set("auth.open=true").output().status.success());
}

#[test]
fn without_tokens_a_page_on_another_origin_cannot_write() {
    let bed = Bed::new();
    let server = bed.start("server", &["http.allowed_hosts=series.example"]);
    let path = bed.path("cpu/data");
    let send = |port: &Http, method: &str, path: &str, headers: &[(&str, &str)]| {
        let request =
            headers.iter().fold(port.request(method, path), |request, (name, value)| request.header(*name, *value));
        if method == "POST" { request.body("{ts: 1}") } else { request }.call()
    };
    let rebound = [("host", "page.example"), ("origin", "http://page.example")];
    let foreign: [&[(&str, &str)]; 5] = [
        &[("origin", "https://page.example")],
        &[("origin", "null")],
        &[("origin", "http://127.0.0.1:1")],
        &[("sec-fetch-site", "same-site")],
        &rebound,
    ];
    for headers in foreign {
        send(&server, "POST", &path, headers).expect(403);
        send(&server, "DELETE", &bed.path("cpu"), headers).expect(403);
        send(&server.admin, "POST", "/tasks/log-level?level=off", headers).expect(403);
    }
    send(&server, "GET", &path, &rebound[..1]).expect(403).containing("http.allowed_hosts");

    send(&server, "POST", &path, &[("origin", &server.url)]).expect(200);
    send(&server, "POST", &path, &[("host", "series.example"), ("origin", "https://series.example")]).expect(200);
    assert_eq!(send(&server, "GET", &path, &[("host", "localhost:8080")]).array().len(), 2);

    let open = bed.start("ingest", &["auth.open=true"]);
    send(&open, "POST", &path, &rebound).expect(403);
    send(&open, "POST", &path, &[("host", "ingest:8080")]).expect(200);
}
