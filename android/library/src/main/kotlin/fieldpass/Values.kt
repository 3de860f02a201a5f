// The agent's records under this package's name, so that an app never imports the generated one.
package fieldpass

/** Everything that a screen needs to know, without the network. */
public typealias Status = fieldpass.core.Status

/** Which screen to show. In every state but `UNENROLLED` the queue still uploads. */
public typealias State = fieldpass.core.State

public typealias KeyState = fieldpass.core.KeyState

public typealias Operator = fieldpass.core.Operator

/** Something that damage to the store has cost. */
public typealias Loss = fieldpass.core.Loss

/** A capture that is safe on disk. */
public typealias Captured = fieldpass.core.Captured

/** Where one capture stands. */
public typealias QueueEntry = fieldpass.core.QueueEntry

public typealias CaptureState = fieldpass.core.CaptureState

/** One of the operator's own captures, with its values. */
public typealias CaptureDetail = fieldpass.core.CaptureDetail

/** The last thing that a reviewer said of a capture. */
public typealias CaptureReview = fieldpass.core.CaptureReview

public typealias ReviewState = fieldpass.core.ReviewState

/** A review, and the capture that it is about. */
public typealias ReviewedCapture = fieldpass.core.ReviewedCapture

/** What the app's backend published for offline reads. */
public typealias Document = fieldpass.core.Document

/** What one sync did. */
public typealias Report = fieldpass.core.Report
