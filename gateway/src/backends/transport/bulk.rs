//! Rejects an answer to a bulk delete that is about other objects than the request.
//!
//! `object_store` looks each failure up among the objects that it sent, and panics if it finds none.

use object_store::client::{HttpError, HttpErrorKind, HttpRequest, HttpResponse};

use super::{error::failure, xml};

pub(super) async fn check(
    request: &HttpRequest,
    response: HttpResponse,
) -> Result<HttpResponse, HttpError> {
    let (head, body) = response.into_parts();
    let body = body.bytes().await;
    let body = body.map_err(|error| HttpError::new(HttpErrorKind::Interrupted, error))?;
    let sent = request.body().as_bytes().map_or(&[][..], |bytes| bytes);
    let sent = String::from_utf8_lossy(sent);
    let answer = String::from_utf8_lossy(&body);
    let verdict = match sent.starts_with('<') {
        true => check_s3(&sent, &answer),
        false => check_azure(&sent, &answer),
    };
    verdict.map_err(|cause| failure(format!("the answer to a bulk delete is wrong: {cause}")))?;
    Ok(HttpResponse::from_parts(head, body.into()))
}

const FOREIGN: &str = "it is about an object that was not to be deleted";

fn check_s3(sent: &str, answer: &str) -> Result<(), String> {
    // `object_store` joins the parts of a key that such markup divides, and `walk` does not.
    let errors = answer.split_once("Error").map_or("", |(_, rest)| rest);
    let has_markup = errors.contains("<!") || errors.contains("<?");
    xml::walk(answer, |element| match element.path {
        [_, "Error", "Key", _] => Err(FOREIGN.into()),
        [_, "Error", "Key"] if has_markup => Err(FOREIGN.into()),
        [_, "Error", "Key"] if !sent.contains(&format!("<Key>{}</Key>", element.text)) => {
            Err(FOREIGN.into())
        }
        _ => Ok(()),
    })
}

fn check_azure(sent: &str, answer: &str) -> Result<(), String> {
    let count = content_ids(sent).count();
    match content_ids(answer).all(|id| id < count) {
        true => Ok(()),
        false => Err(FOREIGN.into()),
    }
}

/// The numbers of the parts of a batch, which count from 0.
fn content_ids(batch: &str) -> impl Iterator<Item = usize> {
    batch.lines().filter_map(|line| {
        let (name, value) = line.split_once(':')?;
        let id = value.trim().parse().ok()?;
        name.eq_ignore_ascii_case("content-id").then_some(id)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_must_be_about_an_object_that_was_sent() {
        let sent = "<Delete><Object><Key>a/b</Key></Object></Delete>";
        let answer = "<DeleteResult><Error><Key>a/b</Key></Error></DeleteResult>";
        assert_eq!(check_s3(sent, answer), Ok(()));
        for key in [
            "b",
            "x<!---->a/b",
            "x<![CDATA[a/b]]>",
            "x<?y?>a/b",
            "x<y/>a/b",
        ] {
            assert!(
                check_s3(sent, &answer.replace("a/b", key)).is_err(),
                "{key}"
            );
        }

        let sent = "--x\r\nContent-ID: 0\r\n\r\n--x\r\nContent-ID: 1\r\n\r\n--x--";
        assert_eq!(check_azure(sent, "--y\r\ncontent-id: 1\r\n"), Ok(()));
        assert!(check_azure(sent, "--y\r\ncontent-id: 2\r\n").is_err());
    }
}
