//! What must hold for any aws-chunked body and any form.
