//! SASL OAUTHBEARER with a token from `kafka.oauth_token_file`. OIDC needs nothing here: librdkafka does it all.
//!
//! librdkafka asks for a token when a client starts, and again after 80% of the time that the last one had left. With
//! each request it passes on the property `sasl.oauthbearer.config`, which therefore carries the file's path.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use hvdf_runtime::settings::Kafka;
use rdkafka::ClientConfig;
use rdkafka::client::OAuthToken;

pub(super) const CONFIG_PROPERTY: &str = "sasl.oauthbearer.config";
const PATH_PREFIX: &str = "token_file=";
const MAX_TOKEN_BYTES: u64 = 64 << 10;
/// For a token that does not say when it expires.
const ASSUMED_LIFETIME: Duration = Duration::from_secs(60);

/// What is read of a JSON Web Token. The brokers verify it.
#[derive(Default, serde::Deserialize)]
struct Claims {
    /// In seconds since 1970.
    exp: Option<f64>,
    sub: Option<String>,
}

/// Refuses settings under which no client could log in, or the token file would be ignored.
pub(super) fn check(kafka: &Kafka) -> Result<(), String> {
    let property = |name: &str| kafka.properties.get(name).map(|value| value.trim().to_lowercase());
    let mechanism = property("sasl.mechanism").or_else(|| property("sasl.mechanisms"));
    let uses_sasl = property("security.protocol").is_some_and(|protocol| protocol.starts_with("sasl_"));
    let uses_oidc = property("sasl.oauthbearer.method").is_some_and(|method| method == "oidc");
    let uses_unsigned_tokens = property("enable.sasl.oauthbearer.unsecure.jwt")
        .is_some_and(|enabled| matches!(enabled.as_str(), "true" | "t" | "1"));
    let has_other_source = uses_oidc || uses_unsigned_tokens;
    let Some(path) = &kafka.oauth_token_file else {
        if uses_sasl && mechanism.as_deref() == Some("oauthbearer") && !has_other_source {
            return Err("OAUTHBEARER needs a token: set kafka.oauth_token_file, or the property \
                        sasl.oauthbearer.method=oidc"
                .into());
        }
        return Ok(());
    };
    let fault = if !uses_sasl {
        "needs the property security.protocol=SASL_SSL, or SASL_PLAINTEXT"
    } else if mechanism.is_some_and(|mechanism| mechanism != "oauthbearer") {
        "works only with sasl.mechanism=OAUTHBEARER"
    } else if has_other_source || kafka.properties.contains_key(CONFIG_PROPERTY) {
        "cannot be combined with another source of tokens in kafka.properties"
    } else if path.to_str().is_none() {
        "must be a path in UTF-8"
    } else {
        return Ok(());
    };
    Err(format!("kafka.oauth_token_file {fault}"))
}

pub(super) fn configure(config: &mut ClientConfig, kafka: &Kafka) {
    if let Some(path) = &kafka.oauth_token_file {
        config.remove("sasl.mechanisms").set("sasl.mechanism", "OAUTHBEARER");
        config.set(CONFIG_PROPERTY, format!("{PATH_PREFIX}{}", path.display()));
    }
}

/// The token for a client whose `sasl.oauthbearer.config` is `config`.
pub(super) fn read_token(config: &str) -> Result<OAuthToken, String> {
    read_token_if_from_file(config).unwrap_or_else(|| Err("kafka.oauth_token_file is not set".into()))
}

/// As [`read_token`], but `None` for a client whose tokens come from elsewhere.
pub(super) fn read_token_if_from_file(config: &str) -> Option<Result<OAuthToken, String>> {
    let path = config.strip_prefix(PATH_PREFIX)?;
    let token = read_file(path).and_then(|text| parse_token(&text, bson::DateTime::now().timestamp_millis()));
    Some(token.map_err(|fault| format!("kafka.oauth_token_file {path}: {fault}")))
}

fn read_file(path: &str) -> Result<String, String> {
    let mut text = String::new();
    let read = File::open(path).and_then(|file| file.take(MAX_TOKEN_BYTES + 1).read_to_string(&mut text));
    if read.map_err(|error| error.to_string())? as u64 > MAX_TOKEN_BYTES {
        return Err(format!("it has more than {MAX_TOKEN_BYTES} bytes"));
    }
    Ok(text)
}

/// No error quotes the text, which is a secret.
fn parse_token(text: &str, now_ms: i64) -> Result<OAuthToken, String> {
    let token = text.trim();
    // The characters of a bearer token, by RFC 6750.
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~+/=".contains(&byte);
    if token.is_empty() || !token.bytes().all(is_allowed) {
        return Err("it must hold one bearer token and nothing else".into());
    }
    let claims = read_claims(token).unwrap_or_default();
    let expires_ms = match claims.exp {
        Some(seconds) => (seconds * 1000.0) as i64,
        None => now_ms + ASSUMED_LIFETIME.as_millis() as i64,
    };
    if expires_ms <= now_ms {
        return Err(format!("its token expired {} s ago", now_ms.saturating_sub(expires_ms) / 1000));
    }
    let principal_name = claims.sub.unwrap_or_else(|| "hvdf".into());
    Ok(OAuthToken { token: token.to_owned(), principal_name, lifetime_ms: expires_ms })
}

fn read_claims(token: &str) -> Option<Claims> {
    let payload = token.split('.').nth(1)?.trim_end_matches('=');
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_lasts_as_long_as_it_says() {
        let expiry = |text: &str, now_ms| parse_token(text, now_ms).map(|token| token.lifetime_ms);
        let jwt = format!("e30.{}.c2ln\n", BASE64_URL_SAFE_NO_PAD.encode(r#"{"sub":"ann","exp":100}"#));
        assert_eq!(expiry(&jwt, 5_000), Ok(100_000));
        assert_eq!(expiry(&jwt, 103_000), Err("its token expired 3 s ago".into()));
        assert_eq!(expiry("opaque-token", 5_000), Ok(65_000));
        for text in ["", "\n", "Bearer abc", r#"{"access_token":"abc"}"#] {
            assert!(expiry(text, 0).unwrap_err().contains("one bearer token"), "{text}");
        }
    }
}
