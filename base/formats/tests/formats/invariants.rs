//! What must hold for any input at all. The property tests and the fuzz targets both check these.

use bson::{Document, RawDocument};
use hvdf_formats::{Format, Parsed, ReadOptions, SampleReader, Timestamp, json, read_samples};

/// Reads `input`, and checks that whatever is accepted is well-formed BSON that survives the way through JSON.
pub(crate) fn check_samples(input: &[u8], options: &ReadOptions) {
    let Ok(parsed) = read_samples(input, options, Timestamp::MIN) else { return };
    let mut indexes: Vec<u32> = parsed.samples.iter().map(|sample| sample.index).collect();
    indexes.extend(parsed.rejects.iter().map(|reject| reject.index));
    indexes.sort_unstable();
    assert!(indexes.iter().copied().eq(0..indexes.len() as u32), "indexes {indexes:?}");
    assert_eq!(parsed.bytes.len(), parsed.samples.iter().map(|sample| sample.range.len()).sum::<usize>());

    let mut as_written = ReadOptions::default();
    if options.format() == Format::LineProtocol {
        as_written.set("dollar_keys", "allow").unwrap();
    }
    for sample in &parsed.samples {
        let bytes = &parsed.bytes[sample.range.clone()];
        assert!(bytes.len() <= options.limits.sample_bytes);
        let raw = RawDocument::from_bytes(bytes).unwrap();
        let document = Document::try_from(raw).unwrap();
        assert_eq!(document.len(), raw.iter().count(), "a root key is repeated");
        Timestamp::new(document.get_i64("ts").unwrap()).unwrap();

        let text = as_json(bytes);
        serde_json::from_slice::<serde_json::Value>(&text).unwrap();
        let again = read_samples(&text, &as_written, Timestamp::MAX).unwrap();
        assert_eq!(String::from_utf8_lossy(&only_sample(&again)), String::from_utf8_lossy(&text));
    }
}

/// Checks that `second` is read alike after `first`, whose shape the reader learns, and after a sample that has none.
pub(crate) fn check_after_shape(first: &str, second: &[u8], options: &ReadOptions) {
    let [shaped, unshaped] = [first, "{_id: 1}"].map(|line| {
        // A shape is learned only where the input has room for more samples.
        let input = [line.as_bytes(), b"\n", second, b"\n", &vec![b' '; 10 * first.len() + 64]].concat();
        let parsed = read_samples(&input, options, Timestamp::MIN).map_err(|fault| fault.to_string())?;
        let rejects: Vec<_> = parsed.rejects.iter().map(|reject| reject.fault.to_string()).collect();
        let samples: Vec<_> = parsed.samples.iter().map(|sample| (sample.index, sample.ts_given)).skip(1).collect();
        Ok::<_, String>((parsed.bytes[parsed.samples[0].range.end..].to_vec(), samples, rejects))
    });
    assert_eq!(shaped, unshaped, "after {first}");

    // The same where `second` is an input of its own, whole or cut short.
    let mut reader = SampleReader::new(options);
    reader.read((first.to_owned() + &" ".repeat(10 * first.len() + 64)).as_bytes(), Timestamp::MIN).unwrap();
    for input in [second, &second[..second.len().saturating_sub(1)]] {
        let (carried, fresh) = (reader.read(input, Timestamp::MIN), read_samples(input, options, Timestamp::MIN));
        assert_eq!(format!("{carried:?}"), format!("{fresh:?}"), "after the input {first}");
    }
}

/// Checks that what `serde_json` takes for strict JSON has the same value here, unless a stated rule refuses it.
pub(crate) fn check_against_serde(text: &str) {
    let ours = json::read_value(text);
    let Ok(theirs) = serde_json::from_str::<serde_json::Value>(text) else { return };
    match ours {
        // Keys with a dollar sign may be Extended JSON, which is written in one of its several spellings.
        Ok(_) if theirs.to_string().contains("\"$") => {}
        Ok(value) => assert_eq!(value.into_relaxed_extjson().to_string(), theirs.to_string()),
        Err(fault) => assert_ne!(fault.kind(), hvdf_formats::FaultKind::Syntax, "{fault}"),
    }
}

/// Checks that bytes which may not be BSON at all give either strict JSON or a fault and no output.
pub(crate) fn check_writer(elements: &[u8]) {
    let bytes = [&(elements.len() as u32 + 5).to_le_bytes(), elements, &[0]].concat();
    let mut text = Vec::new();
    match json::write_sample(RawDocument::from_bytes(&bytes).unwrap(), &mut text) {
        Ok(()) => {
            let error = serde_json::from_slice::<serde_json::Value>(&text).err().map(|error| error.to_string());
            assert!(error.as_ref().is_none_or(|error| error.contains("recursion limit")), "{error:?}");
        }
        Err(_) => assert!(text.is_empty()),
    }
}

fn only_sample(parsed: &Parsed) -> Vec<u8> {
    assert_eq!((parsed.samples.len(), parsed.rejects.first().map(|reject| reject.fault.to_string())), (1, None));
    as_json(&parsed.bytes)
}

fn as_json(sample: &[u8]) -> Vec<u8> {
    let mut text = Vec::new();
    json::write_sample(RawDocument::from_bytes(sample).unwrap(), &mut text).unwrap();
    text
}
