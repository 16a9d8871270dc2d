//! Hides the secrets in settings that are shown.

pub(super) const HIDDEN: &str = "<hidden>";

fn is_secret(name: &str) -> bool {
    const MARKS: [&str; 8] = [
        "password",
        "passphrase",
        "secret",
        "key.pem",
        "oauthbearer.config",
        "extensions",
        "jaas",
        "mechanismproperties",
    ];
    let name = name.to_lowercase();
    MARKS.iter().any(|mark| name.contains(mark))
}

pub(super) fn hide_property<'a>(name: &str, value: &'a str) -> &'a str {
    if is_secret(name) { HIDDEN } else { value }
}

/// A valid MongoDB connection string without its password and its secret options.
pub(super) fn hide_in_uri(uri: &str) -> String {
    let (address, options) = uri.split_once('?').unwrap_or((uri, ""));
    let (scheme, rest) = address.split_once("://").unwrap_or(("", address));
    let mut shown = match rest.rsplit_once('@').and_then(|(user, hosts)| Some((user.split_once(':')?.0, hosts))) {
        Some((user, hosts)) => format!("{scheme}://{user}:{HIDDEN}@{hosts}"),
        None => address.to_owned(),
    };
    for (index, option) in options.split('&').filter(|option| !option.is_empty()).enumerate() {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        shown.extend([if index == 0 { "?" } else { "&" }, name, "=", hide_property(name, value)]);
    }
    shown
}
