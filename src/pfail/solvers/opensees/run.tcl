# Runs the user's script as it stands, and notes in a journal what it recorded and how its last analyze ended.
# pfail sets ::pfail::script, ::pfail::responses and ::pfail::nodes above this line.
namespace eval ::pfail {
    variable journal [open pfail-journal.txt w] models 0 known {} status 0 reached nan

    proc note {args} {
        variable journal
        puts $journal [join $args "\t"]
        flush $journal
    }

    proc describe {} {
        variable models; variable known; variable responses; variable nodes
        if {$known ne {}} {
            if {[llength $responses] && $nodes eq {} && [getNodeTags] ne $known} { note restaged }
            return
        }
        set known [getNodeTags]
        if {$known eq {}} return
        foreach tag $known { note node $tag {*}[nodeCoord $tag] }
        foreach tag [getEleTags] { note element $tag {*}[eleNodes $tag] }
        set freedoms [lrange {1 2 3} 0 [llength [nodeCoord [lindex $known 0]]]-1]
        set tags [expr {$nodes eq {} ? $known : $nodes}]
        incr models
        foreach response $responses {
            ::recorder Node -file pfail-$response-$models.out -time -node {*}$tags -dof {*}$freedoms $response
        }
    }

    proc finish {} {
        variable status; variable reached
        wipe_itself
        note end $status $reached
    }
}

foreach name {analyze recorder eigen wipe} { rename $name ::pfail::${name}_itself }
rename exit ::pfail::exit_itself
catch {rename quit {}}

proc analyze {args} {
    ::pfail::describe
    set ::pfail::status [::pfail::analyze_itself {*}$args]
    set ::pfail::reached [getTime]
    return $::pfail::status
}

proc recorder {kind args} {
    if {[set at [lsearch -exact $args -file]] >= 0} {
        file mkdir [file dirname [lindex $args $at+1]]
        if {$kind in {Node Element EnvelopeNode EnvelopeElement Drift} && "-precision" ni $args} {
            set args [linsert $args $at+2 -precision 12]
        }
    }
    ::pfail::note recorder $kind {*}$args
    return [::pfail::recorder_itself $kind {*}$args]
}

proc eigen {args} {
    set values [::pfail::eigen_itself {*}$args]
    ::pfail::note eigen {*}$values
    return $values
}

proc wipe {} {
    set ::pfail::known {}
    ::pfail::wipe_itself
}

proc exit {{code 0}} {
    ::pfail::note status $::pfail::status $::pfail::reached
    if {$code} { ::pfail::note error "it ended with exit $code" } else { ::pfail::finish }
    ::pfail::exit_itself
}
interp alias {} quit {} exit

::pfail::note version [version]
if {[catch {source $::pfail::script} message]} {
    ::pfail::note status $::pfail::status $::pfail::reached
    ::pfail::note error [string map {"\n" " "} $::errorInfo]
} else {
    ::pfail::finish
}
